"""The photonic routes. A new one is one more line in `ROUTES`."""

from typing import Protocol

from additive_core.options import Options
from additive_core.results import Estimate
from additive_core.routes import Chooser
from sf_additive.exact.conservation import VanishingOverlap, VanishingTerm
from sf_additive.exact.cumulants import Cumulants
from sf_additive.exact.dft import CountTransform
from sf_additive.exact.fidelity import BetweenGaussians
from sf_additive.exact.glynn import GlynnOverlap, GlynnPhases
from sf_additive.exact.gradients.differences import Differences
from sf_additive.exact.gradients.gaussian import GaussianGradient, GaussianTransformGradient
from sf_additive.exact.gradients.glynn import GlynnGradient
from sf_additive.exact.gradients.imperfect import ImperfectMomentsGradient
from sf_additive.exact.gradients.moments import MomentsGradient
from sf_additive.exact.gradients.quadrature import QuadratureGradient
from sf_additive.exact.imperfect.glynn import ImperfectTransform
from sf_additive.exact.imperfect.moments import ImperfectMoments
from sf_additive.exact.imperfect.quadrature import ImperfectQuadrature
from sf_additive.exact.quadratic import QuadraticCumulants
from sf_additive.exact.quadrature import Quadrature, ReadOff
from sf_additive.exact.recurrence import RecurrenceAmplitudes, RecurrenceTerm
from sf_additive.exact.walrus import WalrusOverlap, WalrusTerm
from sf_additive.exact.wigner import ExactWigner
from sf_additive.planning.gradients import HeraldedGradient, VarianceGradient
from sf_additive.queries.limits import DEFAULT_MAX_TERMS
from sf_additive.sampled.characteristic import SampledCharacteristic
from sf_additive.sampled.fourier import SampledCounts
from sf_additive.sampled.gradients.routes import (
    SampledCharacteristicGradient,
    SampledGaussianGradient,
    SampledTransitionGradient,
)
from sf_additive.sampled.imperfect import SampledImperfect
from sf_additive.sampled.transition import SampledKet, SampledOverlap
from sf_additive.sampled.wigner import SampledWigner

# The exact gradients by a sweep, of which others are made.
_SWEEPS = [
    MomentsGradient(),
    ImperfectMomentsGradient(),
    GlynnGradient(),
    QuadratureGradient(),
    GaussianGradient(),
    GaussianTransformGradient(),
]
_HERALDED = HeraldedGradient(Chooser([*_SWEEPS], DEFAULT_MAX_TERMS))
# For each query, those that plan quickly come first: an instant offer ends the search.
CHOOSER = Chooser(
    [
        # Expectation
        Cumulants(),
        VanishingTerm(),
        RecurrenceTerm(),
        WalrusTerm(),
        ReadOff(),
        Quadrature(),
        CountTransform(),
        GlynnPhases(),
        SampledCounts(),
        SampledCharacteristic(),
        # ImperfectCounts
        ImperfectMoments(),
        ImperfectTransform(),
        ImperfectQuadrature(),
        SampledImperfect(),
        # Overlap and Ket
        VanishingOverlap(),
        GlynnOverlap(),
        RecurrenceAmplitudes(),
        WalrusOverlap(),
        SampledOverlap(),
        SampledKet(),
        # WignerTable
        ExactWigner(),
        SampledWigner(),
        # QuadraticMoment and GaussianFidelity
        QuadraticCumulants(),
        BetweenGaussians(),
        # Gradient
        *_SWEEPS,
        _HERALDED,
        VarianceGradient(Chooser([*_SWEEPS, _HERALDED], DEFAULT_MAX_TERMS)),
        Differences(),
        SampledTransitionGradient(),
        SampledGaussianGradient(),
        SampledCharacteristicGradient(),
    ],
    DEFAULT_MAX_TERMS,
)
ROUTES = CHOOSER.routes


class Plan(Protocol):
    """One or more queries and the way from their results to a value, at any options."""

    def seconds(self, options: Options) -> float:
        """The rough time of `run`. It raises what `run` would raise before it starts."""

    def run(self, options: Options) -> Estimate:
        """The value within `options.epsilon`."""
