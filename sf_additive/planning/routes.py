"""The photonic routes. A new one is one more line in `ROUTES`."""

from collections.abc import Iterable

from additive_core.errors import UnsupportedError
from additive_core.options import Options
from additive_core.routes import Declined, Offer, Stage, route
from additive_core.routes.chooser import Chooser
from sf_additive.methods.fock.heisenberg import heisenberg
from sf_additive.methods.fock.routes import state_vector
from sf_additive.methods.gaussian import dft, patterns, recurrence, torontonian
from sf_additive.methods.gaussian import pullback as gaussian
from sf_additive.methods.gaussian.positive_p import positive_p
from sf_additive.methods.kerr.routes import SampledTerms, SummedTerms, sampled_phase_sum
from sf_additive.methods.moments import cumulants
from sf_additive.methods.moments import pullback as moments
from sf_additive.methods.permanent import glynn, transition
from sf_additive.methods.permanent import moments as photon_moments
from sf_additive.methods.permanent import pullback as permanent
from sf_additive.methods.permanent.quadrature import imperfect_quadrature
from sf_additive.methods.phase_space import characteristic, quadrature, transition_pullback, wigner
from sf_additive.methods.phase_space import pullback as phase_space
from sf_additive.planning.gradients.differences import differences
from sf_additive.queries.gradient import Gradient
from sf_additive.queries.limits import DEFAULT_MAX_TERMS
from sf_additive.queries.program import ProgramQuery
from sf_additive.queries.pullback import Pullback, SampledPullback


@route("linear optics", ProgramQuery)
def linear_optics(query: ProgramQuery, options: Options) -> Iterable[Offer]:
    """It only tells why a whole program was not split into the queries of a linear model."""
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


_COUNTS = [glynn.glynn_counts, imperfect_quadrature, transition.sampled_counts]
# For each query, those that plan quickly come first: an instant offer ends the search.
CHOOSER = Chooser(
    [
        # Expectation
        cumulants.from_cumulants,
        glynn.vanishing_term,
        patterns.count_pattern,
        recurrence.recurrence_term,
        quadrature.read_off,
        quadrature.by_quadrature,
        dft.bin_totals,
        dft.generating_transform,
        *_COUNTS,
        characteristic.sampled_characteristic,
        # Overlap and Ket
        transition.glynn_overlap,
        recurrence.recurrence_amplitudes,
        transition.sampled_overlap,
        transition.sampled_ket,
        # AllClick, BinnedClicks and ClickCumulants
        torontonian.click_pattern,
        patterns.clicks_beside_counts,
        torontonian.exact_binned_clicks,
        positive_p,
        torontonian.dark_sets,
        # WignerTable
        wigner.exact_wigner,
        wigner.sampled_wigner,
        # QuadraticMoment and GaussianFidelity
        cumulants.quadratic_cumulants,
        recurrence.between_gaussians,
    ],
    DEFAULT_MAX_TERMS,
)
ROUTES = CHOOSER.routes
# The others would all decline imperfect photons, so they are neither asked nor shown.
FOR_IMPERFECT = Chooser([*_COUNTS], DEFAULT_MAX_TERMS)
FOR_IMPERFECT_MOMENTS = Chooser([photon_moments.imperfect_moments, *_COUNTS], DEFAULT_MAX_TERMS)
ROUTES += [
    # ProgramQuery: any circuit, whole
    linear_optics,
    recurrence.normal_density,
    heisenberg,
    state_vector,
    SummedTerms(CHOOSER),
    sampled_phase_sum,
    SampledTerms(CHOOSER),
    # Gradient
    Pullback("cumulants", moments.pullback),
    Pullback("imperfect-moments", photon_moments.pullback),
    Pullback("glynn", permanent.exact_pullback),
    Pullback("quadrature", phase_space.quadrature_pullback),
    Pullback("gaussian", gaussian.pullback),
    gaussian.behind_rare_counts,
    Pullback("gaussian-dft", dft.transform_pullback),
    differences,
    Pullback("transition", _transition, Stage.SAMPLED),
    Pullback("gaussian-fourier", dft.fourier_pullback, Stage.SAMPLED),
    Pullback("characteristic", phase_space.characteristic_pullback, Stage.SAMPLED),
]
