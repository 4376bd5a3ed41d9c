"""The photonic routes. A new one is one more line in `ROUTES`."""

from collections.abc import Iterable

from additive_core.errors import UnsupportedError
from additive_core.options import Options
from additive_core.routes import Declined, Offer, Stage, route
from additive_core.routes.chooser import Chooser
from sf_additive.methods.fock.heisenberg import heisenberg
from sf_additive.methods.fock.routes import state_vector
from sf_additive.methods.gaussian import count_pullback
from sf_additive.methods.gaussian import pullback as gaussian
from sf_additive.methods.gaussian.bins import bin_totals
from sf_additive.methods.gaussian.click_cumulants import dark_sets
from sf_additive.methods.gaussian.dft import generating_transform
from sf_additive.methods.gaussian.fidelity import between_gaussians
from sf_additive.methods.gaussian.normal import normal_density
from sf_additive.methods.gaussian.patterns import clicks_beside_counts, count_pattern
from sf_additive.methods.gaussian.positive_p import positive_p
from sf_additive.methods.gaussian.recurrence import recurrence_amplitudes, recurrence_term
from sf_additive.methods.gaussian.torontonian import click_pattern, exact_binned_clicks
from sf_additive.methods.kerr.routes import sampled_phase_sum
from sf_additive.methods.kerr.terms import SampledTerms, SummedTerms
from sf_additive.methods.moments import pullback as moments
from sf_additive.methods.moments.cumulants import from_cumulants
from sf_additive.methods.moments.quadratic import quadratic_cumulants
from sf_additive.methods.permanent import moments as photon_moments
from sf_additive.methods.permanent import pullback as permanent
from sf_additive.methods.permanent.fourier import sampled_counts
from sf_additive.methods.permanent.glynn import glynn_counts, vanishing_term
from sf_additive.methods.permanent.moments import imperfect_moments
from sf_additive.methods.permanent.quadrature import imperfect_quadrature
from sf_additive.methods.permanent.transition import glynn_overlap, sampled_ket, sampled_overlap
from sf_additive.methods.phase_space import pullback as phase_space
from sf_additive.methods.phase_space import transition_pullback
from sf_additive.methods.phase_space.characteristic import sampled_characteristic
from sf_additive.methods.phase_space.quadrature import by_quadrature, read_off
from sf_additive.methods.phase_space.wigner import exact_wigner, sampled_wigner
from sf_additive.planning.gradients.differences import differences
from sf_additive.planning.gradients.offers import Pullback
from sf_additive.queries.gradient import Gradient
from sf_additive.queries.limits import DEFAULT_MAX_TERMS
from sf_additive.queries.program import ProgramQuery
from sf_additive.queries.pullback import SampledPullback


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


# For each query, those that plan quickly come first: an instant offer ends the search.
CHOOSER = Chooser(
    [
        # Expectation
        from_cumulants,
        vanishing_term,
        count_pattern,
        recurrence_term,
        read_off,
        by_quadrature,
        bin_totals,
        generating_transform,
        glynn_counts,
        imperfect_quadrature,
        sampled_counts,
        sampled_characteristic,
        # Overlap and Ket
        glynn_overlap,
        recurrence_amplitudes,
        sampled_overlap,
        sampled_ket,
        # AllClick, BinnedClicks and ClickCumulants
        click_pattern,
        clicks_beside_counts,
        exact_binned_clicks,
        positive_p,
        dark_sets,
        # WignerTable
        exact_wigner,
        sampled_wigner,
        # QuadraticMoment and GaussianFidelity
        quadratic_cumulants,
        between_gaussians,
    ],
    DEFAULT_MAX_TERMS,
)
ROUTES = CHOOSER.routes
# The others would all decline imperfect photons, so they are neither asked nor shown.
FOR_IMPERFECT = Chooser([glynn_counts, imperfect_quadrature, sampled_counts], DEFAULT_MAX_TERMS)
FOR_IMPERFECT_MOMENTS = Chooser([imperfect_moments, *FOR_IMPERFECT.routes], DEFAULT_MAX_TERMS)
ROUTES += [
    # ProgramQuery: any circuit, whole
    linear_optics,
    normal_density,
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
    Pullback("gaussian-dft", count_pullback.transform_pullback),
    differences,
    Pullback("transition", _transition, Stage.SAMPLED),
    Pullback("gaussian-fourier", count_pullback.fourier_pullback, Stage.SAMPLED),
    Pullback("characteristic", phase_space.characteristic_pullback, Stage.SAMPLED),
]
