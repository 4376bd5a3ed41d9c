"""The queries about how many threshold detectors click."""

from collections.abc import Iterable
from typing import Unpack

from additive_core.checks import whole_number
from additive_core.options import OptionKeywords
from additive_core.results import ArrayEstimate, as_array
from sf_additive.plugin.state.arguments import Modes
from sf_additive.plugin.state.base import Queries
from sf_additive.queries.program import BinnedClicks, ClickCumulants


class ClickStatistics(Queries):
    """The numbers of clicks among many detectors, which large experiments are checked by."""

    def click_cumulants(
        self, modes: Modes | None = None, order: int = 2, **options: Unpack[OptionKeywords]
    ) -> ArrayEstimate:
        """The cumulants of the number of threshold detectors that click.

        Args:
            modes: The modes that have a detector; by default all.
            order: The highest order. The cost grows as the number of modes to this power.

        Returns:
            The mean, the variance, and so on up to `order`.

        Raises:
            ValueError: If `order` is not a whole number from 1 to 16.

        Examples:
            >>> gaussian.click_cumulants([1]).round(6)
            array([0.2 , 0.16])
        """
        seen = self._output.modes if modes is None else self._names.several(modes)
        if (order := whole_number(order, "order", 1)) > 16:
            raise ValueError(f"order must be at most 16, not {order}.")
        return self._answer(ClickCumulants(self._output.of(seen), order), options, as_array)

    def binned_click_probs(
        self, bins: Iterable[Modes], **options: Unpack[OptionKeywords]
    ) -> ArrayEstimate:
        """The joint distribution of the numbers of threshold detectors that click in bins of modes.

        It is proven for up to 24 modes of Gaussian light in all. With `certify=False`, larger bins
        get an estimate whose error is empirical.

        Args:
            bins: The modes of each bin.

        Returns:
            Probabilities, with an axis for each bin that runs from no click to all.

        Examples:
            >>> gaussian.binned_click_probs([[1]]).round(6)
            array([0.8, 0.2])
        """
        groups = [self._names.several(modes, "bins") for modes in bins]
        return self._answer(BinnedClicks(self._output, groups), options, as_array)
