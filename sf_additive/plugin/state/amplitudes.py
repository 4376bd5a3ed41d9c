"""The queries about the state itself: its Fock arrays, amplitudes, overlaps and fidelities."""

import math
from collections.abc import Iterable, Sequence
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike
from strawberryfields import ops
from thewalrus.symplectic import xxpp_to_xpxp

from additive_core.checks import finite_array, square_matrix
from additive_core.errors import UnsupportedError
from additive_core.options import OptionKeywords
from additive_core.results import (
    ArrayEstimate,
    ComplexEstimate,
    RealEstimate,
    as_array,
    as_complex,
    as_real,
)
from sf_additive.model.circuit import Circuit
from sf_additive.model.operators.factors import Factor
from sf_additive.plugin.state import operators
from sf_additive.plugin.state.base import ArrayKeywords, Modes, Queries
from sf_additive.queries import program
from sf_additive.queries.light import Light

# A ket that a cutoff has shortened by no more than this is taken as it stands by `fidelity`.
_SHORTENED = 1e-2


class FockAmplitudes(Queries):
    """The state in the Fock basis, and against other states."""

    def trace(self, **options: Unpack[OptionKeywords]) -> RealEstimate:
        """1: no cutoff takes anything from the state.

        Examples:
            >>> print(round(gaussian.trace(), 6))
            1.0
        """
        return self._answer(program.Mean(self._output, [(1, {})]), options, as_real)

    def ket(self, **options: Unpack[ArrayKeywords]) -> ArrayEstimate | None:
        """The Fock amplitudes below `cutoff`.

        Returns:
            An array with one axis for each mode, or None if the state is mixed.

        Examples:
            >>> print(round(state.ket(cutoff=2)[0, 1].real, 6))
            0.5
        """
        size = self._size(options.get("cutoff"))
        self._output.check_is_state()
        query = program.AmplitudeTable(self._output, size, counted=(self._counted, ()))
        return self._answer(query, options, as_array) if self.is_pure else None

    def dm(self, **options: Unpack[ArrayKeywords]) -> ArrayEstimate:
        """`reduced_dm` of all modes.

        Examples:
            >>> state.dm(cutoff=2).shape
            (2, 2, 2, 2)
        """
        return self.reduced_dm(range(self.num_modes), **options)

    def reduced_dm(self, modes: Modes, **options: Unpack[ArrayKeywords]) -> ArrayEstimate:
        """The density matrix of some modes, below `cutoff`.

        Args:
            modes: One mode or several.

        Returns:
            An array with a row axis and then a column axis for each of `modes`.

        Examples:
            >>> state.reduced_dm(0, cutoff=2).diagonal().real.round(6)
            array([0.25, 0.75])
        """
        sizes = dict.fromkeys(self._names.several(modes), self._size(options.get("cutoff")))
        return self._answer(program.Mean.of_density_matrix(self._output, sizes), options, as_array)

    def amplitude(
        self, target: Iterable[operators.OneModeState], **options: Unpack[OptionKeywords]
    ) -> ComplexEstimate:
        """⟨target|state⟩ of a pure state.

        Args:
            target: For each mode a photon count, a ket array, or a preparation such as
                `ops.Coherent(0.3)`.

        Raises:
            ValueError: If `target` is mixed, is not normalised or has the wrong length.
            UnsupportedError: If the state is mixed.

        Examples:
            >>> print(round(state.amplitude([0, 1]).real, 6))
            0.5
        """
        steps = []
        for mode, entry in enumerate(self._names.each(target, "target")):
            steps += operators.one_mode_state(entry, mode, "An entry of target")
        if not (circuit := Circuit(self.num_modes, steps)).model.is_pure:
            raise ValueError("target must be pure, and one of its preparations is mixed.")
        bra = Light(circuit, tuple(range(self.num_modes)))
        query = program.Amplitude(self._output, bra, counted=(self._counted, ()))
        return self._answer(query, options, as_complex)

    def overlap(
        self, other: "FockAmplitudes", **options: Unpack[OptionKeywords]
    ) -> ComplexEstimate:
        """⟨other|self⟩ of two pure states: a kernel entry before squaring.

        Args:
            other: A state of this backend, on as many modes.

        Raises:
            ValueError: If the numbers of modes differ.
            UnsupportedError: If either state is mixed.

        Examples:
            >>> print(round(abs(state.overlap(gaussian)), 4))
            0.3418
        """
        if not isinstance(other, FockAmplitudes):
            raise TypeError(f"other must be a state of the 'additive' backend, not {other!r}.")
        if other.num_modes != self.num_modes:
            raise ValueError(
                f"other has {other.num_modes} modes, and this state has {self.num_modes}."
            )
        query = program.Amplitude(
            self._output, other._output, counted=(self._counted, other._counted)
        )
        return self._answer(query, options, as_complex)

    def fidelity(
        self,
        other_state: ArrayLike | Sequence[ArrayLike] | ops.Preparation,
        mode: Modes,
        **options: Unpack[OptionKeywords],
    ) -> RealEstimate:
        """The fidelity of one mode with a pure state, or of some modes with a Gaussian one.

        Args:
            other_state: A ket array; a preparation such as `ops.Catstate(2, p=1)`, which is
                pure or Gaussian; or `(mu, cov)` with all x before all p.
            mode: One mode; for a Gaussian state, also several.

        Raises:
            ValueError: If `other_state` is not a state of that many modes.

        Examples:
            >>> print(round(state.fidelity([0, 1], 0), 6))
            0.75
        """
        self._output.check_is_state()
        light = self._output.of(self._names.several(mode, "mode"))
        return self._answer(_fidelity(light, other_state, self._hbar), options, as_real)

    def fidelity_vacuum(self, **options: Unpack[OptionKeywords]) -> RealEstimate:
        """The probability that every mode is empty.

        Examples:
            >>> print(round(gaussian.fidelity_vacuum(), 4))
            0.623
        """
        return self.fidelity_coherent([0] * self.num_modes, **options)

    def fidelity_coherent(
        self, alpha_list: ArrayLike, **options: Unpack[OptionKeywords]
    ) -> RealEstimate:
        """The fidelity with a product of coherent states.

        Args:
            alpha_list: One complex amplitude for each mode.

        Raises:
            ValueError: If it has the wrong length, or an entry is not finite.

        Examples:
            >>> print(round(gaussian.fidelity_coherent([0.5, 0]), 6))
            0.8
        """
        given = finite_array(alpha_list, "alpha_list").ravel().tolist()
        alphas = self._names.each(given, "alpha_list")
        return self._answer(program.CoherentFidelity(self._output, alphas), options, as_real)


def _fidelity(light: Light, other: ArrayLike | ops.Operation, hbar: float) -> program.ProgramQuery:
    """With a pure state of one mode it is the mean of a projector."""
    if isinstance(other, Sequence) and len(other) == 2 and np.ndim(other[1]):
        mean = finite_array(other[0], "mu of other_state", 1, real=True)
        covariance = square_matrix(other[1], "cov of other_state", real=True)
        if not len(mean) == len(covariance) == (size := 2 * len(light.modes)):
            raise ValueError(f"other_state must have {size} quadratures, two for each mode.")
        moments = xxpp_to_xpxp(mean) / math.sqrt(hbar / 2), xxpp_to_xpxp(covariance) / (hbar / 2)
        return program.FidelityWithMoments(light, *moments)
    if len(light.modes) != 1:
        raise ValueError("mode must be a single mode where other_state is a ket or a preparation.")
    if not isinstance(other, ops.Operation):
        ket = finite_array(other, "other_state", 1)
        if not 1 - _SHORTENED <= (norm := np.linalg.norm(ket)) <= 1 + 1e-6:
            raise ValueError(f"other_state is not normalised: its norm is {norm:.8g}.")
        factor: Factor | None = operators.matrix_operator(np.outer(ket, ket.conj()))
    else:
        factor = operators.projector_of(steps := operators.one_mode_state(other, 0, "other_state"))
    if factor is not None:
        return program.Mean(light, [(1, {light.modes[0]: factor})], is_probability=True)
    if (mixed := Circuit(1, steps).model.reduced([0])).inputs.states:
        raise UnsupportedError(
            "The fidelity with a mixed state that is not Gaussian is not an expectation value. "
            "Work it out from reduced_dm."
        )
    return program.FidelityWithMoments(light, mixed.mean, mixed.covariance)
