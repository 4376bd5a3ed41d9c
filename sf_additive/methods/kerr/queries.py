"""Amplitudes and means of a circuit that is linear but for some Kerr and cross-Kerr gates."""

import dataclasses
import functools
from collections.abc import Sequence

from additive_core.error_bound import NO_ERROR
from additive_core.errors import UnsupportedError
from additive_core.routes import Declined
from sf_additive.methods.kerr.brightness import Brightness
from sf_additive.methods.kerr.expansions import KerrGate
from sf_additive.methods.kerr.sites import Sites
from sf_additive.model import gates
from sf_additive.model.circuit import Circuit
from sf_additive.model.operators.factors import Term
from sf_additive.queries.expectation import PhotonTotal

# The commutators of all sites are held as one matrix.
MAX_SITES = 2048


@dataclasses.dataclass(frozen=True, eq=False)
class NearLinear:
    """What both queries have. A route counts the errors of the circuit itself.

    Attributes:
        norms: The one-norm of each gate's expansion, by its label, as a route last found it.
    """

    circuit: Circuit
    norms: dict[str, float] = dataclasses.field(default_factory=dict, init=False)
    error = NO_ERROR

    @property
    def detectors(self) -> Sequence[int]:
        """The modes that are read."""
        return ()

    @functools.cached_property
    def kerr_gates(self) -> list[KerrGate]:
        return [gate for gate in self.circuit.gates if isinstance(gate, KerrGate)]

    @functools.cached_property
    def sites(self) -> Sites:
        """It raises `Declined` for a circuit that is not passive."""
        if (count := sum(len(gates.modes_of(gate)) for gate in self.kerr_gates)) > MAX_SITES:
            raise Declined(
                f"Kerr gates act on a mode {count:,} times, from {self.kerr_gates[0].label} on, "
                f"and the limit is {MAX_SITES:,}.",
                True,
            )
        try:
            return Sites.of(self.circuit, self.detectors)
        except UnsupportedError as error:
            raise Declined(str(error)) from None

    @functools.cached_property
    def brightness(self) -> Brightness:
        return Brightness(self.sites)


@dataclasses.dataclass(frozen=True, eq=False)
class KerrOverlap(NearLinear):
    """⟨bra|circuit⟩, where `bra` only prepares a product state."""

    bra: Circuit
    is_complex = True

    def __str__(self) -> str:
        return f"An amplitude behind {len(self.kerr_gates)} Kerr gate(s)"


@dataclasses.dataclass(frozen=True, eq=False)
class KerrMean(NearLinear):
    """Σ c ⟨⊗ factors⟩ with a click on each of `clicks`, with one more axis for each total."""

    terms: Sequence[Term]
    photon_totals: Sequence[PhotonTotal]
    clicks: Sequence[int]
    is_complex: bool

    @functools.cached_property
    def detectors(self) -> Sequence[int]:
        modes = [mode for _, factors in self.terms for mode in factors]
        modes += [mode for total in self.photon_totals for mode in total.weights]
        return list(dict.fromkeys([*modes, *self.clicks]))

    def __str__(self) -> str:
        return f"A mean on {len(self.detectors)} mode(s) behind {len(self.kerr_gates)} Kerr gate(s)"
