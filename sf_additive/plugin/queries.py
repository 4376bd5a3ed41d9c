"""The queries that our state answers beyond those of `BaseState`."""

import cmath
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import strawberryfields as sf

from additive_core.checks import real_number, square_matrix, whole_number
from additive_core.errors import UnsupportedError
from additive_core.options import Options
from additive_core.results import as_probability, derived
from sf_additive.applications import peaks
from sf_additive.applications.spectrum import GroupedProbabilities
from sf_additive.optics.circuit import Circuit
from sf_additive.optics.operators import algebra
from sf_additive.optics.operators.factors import Ladder
from sf_additive.planning.global_phase import with_phase
from sf_additive.planning.output import Output
from sf_additive.planning.pure import Pure
from sf_additive.planning.route import check_table
from sf_additive.planning.terms import PhotonTotal
from sf_additive.plugin import arguments
from sf_additive.plugin.observables import matrix_operator
from sf_additive.plugin.operations import photon_count


class Queries:
    """Every query takes the shared options as keywords, which win over the backend's."""

    _counted: Sequence[Output] = ()

    def __init__(
        self,
        output: Output,
        registers: Sequence[int],
        options: Options,
        cutoff: int,
        counted: Sequence[Output] = (),
    ):
        self._counted = counted
        self._output, self._options, self._cutoff, self._hbar = output, options, cutoff, sf.hbar
        self._names = arguments.Modes(dict(enumerate(output.modes)), registers)

    def marginal_prob(self, counts: Mapping[Any, int], **options: Any) -> Any:
        """The probability of these photon counts, as in `{0: 1, 5: 0}`, on some of the modes."""
        by_mode = self._names.mapping(counts, "counts", photon_count)
        return self._output.probability(by_mode, self._with(options))

    def marginal_probs(self, modes: Any, cutoff: int | None = None, **options: Any) -> Any:
        """The table of photon counts below `cutoff`, with one axis for each of `modes`."""
        sizes = dict.fromkeys(self._names.several(modes), self._size(cutoff))
        return self._output.probabilities(sizes, self._with(options))

    def click_prob(self, clicks: Mapping[Any, bool], **options: Any) -> Any:
        """The probability of a pattern of threshold detectors, as in `{0: True, 5: False}`."""
        by_mode = self._names.mapping(clicks, "clicks", arguments.click)
        return self._output.click_probability(by_mode, self._with(options))

    def amplitude(self, target: Sequence[Any], **options: Any) -> Any:
        """⟨target|state⟩ of a pure state.

        `target` has one entry for each mode: a photon count, a ket array, or a preparation such as
        `ops.Coherent(0.3)`.
        """
        entries = self._names.each(target, "target", lambda entry, name: (entry, name))
        steps = (
            arguments.one_mode_state(entry, i, name) for i, (entry, name) in enumerate(entries)
        )
        bra = Circuit(len(entries), [gate for part in steps for gate in part])
        if not bra.model.is_pure:
            raise ValueError("target must be pure, and one of its preparations is mixed.")
        query = functools.partial(self._as_pure("amplitude").overlap, Pure(bra, {}))
        return with_phase(query, self._counted, (), self._with(options))

    def overlap(self, other: "Queries", **options: Any) -> Any:
        """⟨other|self⟩ for two pure states of this backend: a kernel entry before squaring."""
        if not isinstance(other, Queries):
            raise TypeError(f"other must be a state of the 'additive' backend, not {other!r}.")
        if (theirs := len(other._output.modes)) != (ours := len(self._output.modes)):
            raise ValueError(f"other has {theirs} modes, and this state has {ours}.")
        query = functools.partial(self._as_pure("overlap").overlap, other._as_pure("overlap"))
        return with_phase(query, self._counted, other._counted, self._with(options))

    def expectation(self, observable: Any, **options: Any) -> Any:
        """The mean of an observable: real if it is Hermitian, else complex.

        It is built from `sf_additive.observables`, or is `{mode: matrix}`: a product of Fock-basis
        matrices that are zero beyond their size. All terms share one epsilon and one delta.
        """
        if isinstance(observable, Mapping):
            matrices = self._names.mapping(observable, "observable", square_matrix)
            observable = algebra.product({w: matrix_operator(m) for w, m in matrices.items()})
            terms = algebra.terms_of(observable)
        elif isinstance(observable, algebra.Observable):
            terms = [
                (
                    value,
                    dict(
                        zip(
                            self._names.several(by_mode, "observable"),
                            by_mode.values(),
                            strict=True,
                        )
                    ),
                )
                for value, by_mode in algebra.terms_of(observable, self._hbar)
            ]
        else:
            raise TypeError(
                "observable must be {mode: matrix} or be built from sf_additive.observables, not "
                f"{observable!r}."
            )
        is_complex = not algebra.is_self_adjoint(observable, self._hbar)
        return self._output.expect(terms, self._with(options), is_complex)

    def phase_expectation(self, phases: Any, **options: Any) -> Any:
        """⟨exp(i φ·n)⟩, for one phase on each mode or for `{mode: phase}`."""
        by_mode = self._names.mapping(phases, "phases", real_number)
        factors = {
            mode: Ladder(phi=cmath.exp(1j * phase)) for mode, phase in by_mode.items() if phase
        }
        return self._output.expect([(1, factors)], self._with(options), True)

    def grouped_probs(self, weights: Any, max_total: int, **options: Any) -> GroupedProbabilities:
        """P(weights·n = Ω) for Ω = 0..`max_total`. Other totals are left out, never folded in.

        `weights` is one integer for each mode, or `{mode: weight}`. The array has a `plot` method.
        """
        by_mode = self._names.mapping(weights, "weights", arguments.integer)
        size = whole_number(max_total, "max_total") + 1
        return GroupedProbabilities.of(self._totalled([by_mode], size, options))

    def binned_probs(self, bins: Sequence[Any], cutoff: int | None = None, **options: Any) -> Any:
        """The joint table of photon totals below `cutoff`, with one axis for each bin of modes."""
        weights = [dict.fromkeys(self._names.several(modes, "bins"), 1) for modes in bins]
        return self._totalled(weights, self._size(cutoff), options)

    def heavy_outcomes(self, threshold: float, **options: Any) -> dict[tuple[int, ...], Any]:
        """`{pattern: probability}` of every outcome from `threshold` up, none below half of it."""
        return peaks.heavy_outcomes(self._output, threshold, self._with(options))

    def sparse_distribution(self, threshold: float, **options: Any) -> peaks.SparseDistribution:
        """The heavy outcomes as a distribution, with the probability that they capture."""
        return peaks.sparse_distribution(self._output, threshold, self._with(options))

    def _totalled(self, weights: Sequence[Mapping[int, int]], size: int, options: Any) -> Any:
        check_table([size] * len(weights))
        photon_totals = [
            PhotonTotal({w: k for w, k in each.items() if k}, size) for each in weights
        ]
        counted = [photon_total for photon_total in photon_totals if photon_total.weights]
        result = as_probability(self._output.expect([(1, {})], self._with(options), False, counted))
        table = np.zeros([size] * len(weights))  # A total over no modes is 0.
        table[
            tuple(slice(None) if photon_total.weights else 0 for photon_total in photon_totals)
        ] = result
        return derived(table, result.error, result)

    def _as_pure(self, query: str) -> Pure:
        if self._output.pure is None:
            raise UnsupportedError(
                f"{query} needs a pure state, and loss, noise, a mixed input or a mode that was "
                "left out makes this one mixed. Ask for fock_prob or fidelity instead."
            )
        return self._output.pure

    def _with(self, keywords: Mapping[str, Any]) -> Options:
        """The options of a query. `cutoff` is allowed anywhere, as on the built-in backends."""
        return self._options.updated(**{k: v for k, v in keywords.items() if k != "cutoff"})

    def _size(self, cutoff: Any) -> int:
        return self._cutoff if cutoff is None else whole_number(cutoff, "cutoff", 1)
