"""The photonic routes. A new one is one more line in `ROUTES`."""

from collections.abc import Iterable

from additive_core.errors import UnsupportedError
from additive_core.options import Options
from additive_core.routes import Chooser, Declined, Offer, Route, Stage
from sf_additive.methods.fock.heisenberg import Heisenberg
from sf_additive.methods.fock.routes import StateVector
from sf_additive.methods.gaussian import count_pullback
from sf_additive.methods.gaussian import pullback as gaussian
from sf_additive.methods.gaussian.bins import BinTotals
from sf_additive.methods.gaussian.click_cumulants import DarkSets
from sf_additive.methods.gaussian.dft import GeneratingTransform
from sf_additive.methods.gaussian.fidelity import BetweenGaussians
from sf_additive.methods.gaussian.normal import NormalDensity
from sf_additive.methods.gaussian.patterns import ClicksBesideCounts, CountPattern
from sf_additive.methods.gaussian.positive_p import PositiveP
from sf_additive.methods.gaussian.recurrence import RecurrenceAmplitudes, RecurrenceTerm
from sf_additive.methods.gaussian.torontonian import ClickPattern, ExactBinnedClicks
from sf_additive.methods.kerr.routes import SampledPhaseSum
from sf_additive.methods.kerr.terms import SampledTerms, SummedTerms
from sf_additive.methods.moments import pullback as moments
from sf_additive.methods.moments.cumulants import Cumulants
from sf_additive.methods.moments.quadratic import QuadraticCumulants
from sf_additive.methods.permanent import moments as photon_moments
from sf_additive.methods.permanent import pullback as permanent
from sf_additive.methods.permanent.counts import GlynnCounts, VanishingTerm
from sf_additive.methods.permanent.fourier import SampledCounts
from sf_additive.methods.permanent.moments import ImperfectMoments
from sf_additive.methods.permanent.quadrature import ImperfectQuadrature
from sf_additive.methods.permanent.transition import GlynnOverlap, SampledKet, SampledOverlap
from sf_additive.methods.phase_space import pullback as phase_space
from sf_additive.methods.phase_space import transition_pullback
from sf_additive.methods.phase_space.characteristic import SampledCharacteristic
from sf_additive.methods.phase_space.quadrature import Quadrature, ReadOff
from sf_additive.methods.phase_space.wigner import ExactWigner, SampledWigner
from sf_additive.planning.gradients.differences import Differences
from sf_additive.planning.gradients.offers import Pullback
from sf_additive.queries.gradient import Gradient
from sf_additive.queries.limits import DEFAULT_MAX_TERMS
from sf_additive.queries.program import ProgramQuery
from sf_additive.queries.pullback import SampledPullback


class LinearOptics(Route[ProgramQuery]):
    """It only tells why a whole program was not split into the queries of a linear model."""

    name = "linear optics"
    serves = ProgramQuery

    def offers(self, query: ProgramQuery, options: Options) -> Iterable[Offer]:
        try:
            query.light.as_linear(query.seen)
        except UnsupportedError as obstacle:
            raise Declined(str(obstacle)) from None
        return ()


def _transition(query: Gradient) -> SampledPullback:
    """Photons have bounded samples. Any other input is drawn as coherent states."""
    try:
        return permanent.sampled_pullback(query)
    except Declined:
        if query.light.noisy.imperfect:
            raise
    return transition_pullback.pullback(query)


# For each query, those that plan quickly come first: an instant offer ends the search.
CHOOSER = Chooser(
    [
        # Expectation
        Cumulants(),
        VanishingTerm(),
        CountPattern(),
        RecurrenceTerm(),
        ReadOff(),
        Quadrature(),
        BinTotals(),
        GeneratingTransform(),
        GlynnCounts(),
        ImperfectQuadrature(),
        SampledCounts(),
        SampledCharacteristic(),
        # Overlap and Ket
        GlynnOverlap(),
        RecurrenceAmplitudes(),
        SampledOverlap(),
        SampledKet(),
        # AllClick, BinnedClicks and ClickCumulants
        ClickPattern(),
        ClicksBesideCounts(),
        ExactBinnedClicks(),
        PositiveP(),
        DarkSets(),
        # WignerTable
        ExactWigner(),
        SampledWigner(),
        # QuadraticMoment and GaussianFidelity
        QuadraticCumulants(),
        BetweenGaussians(),
    ],
    DEFAULT_MAX_TERMS,
)
ROUTES = CHOOSER.routes
# The others would all decline imperfect photons, so they are neither asked nor shown.
_ANY_PHOTONS = GlynnCounts | ImperfectQuadrature | SampledCounts
FOR_IMPERFECT = Chooser([r for r in ROUTES if isinstance(r, _ANY_PHOTONS)], DEFAULT_MAX_TERMS)
FOR_IMPERFECT_MOMENTS = Chooser([ImperfectMoments(), *FOR_IMPERFECT.routes], DEFAULT_MAX_TERMS)
ROUTES += [
    # ProgramQuery: any circuit, whole
    LinearOptics(),
    NormalDensity(),
    Heisenberg(),
    StateVector(),
    SummedTerms(CHOOSER),
    SampledPhaseSum(),
    SampledTerms(CHOOSER),
    # Gradient
    Pullback("cumulants", moments.pullback),
    Pullback("imperfect-moments", photon_moments.pullback),
    Pullback("glynn", permanent.exact_pullback),
    Pullback("quadrature", phase_space.quadrature_pullback),
    Pullback("gaussian", gaussian.pullback),
    Pullback("gaussian-dft", count_pullback.transform_pullback),
    Differences(),
    Pullback("transition", _transition, Stage.SAMPLED),
    Pullback("gaussian-fourier", count_pullback.fourier_pullback, Stage.SAMPLED),
    Pullback("characteristic", phase_space.characteristic_pullback, Stage.SAMPLED),
]
