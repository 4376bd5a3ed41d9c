"""Means with their variances, as Strawberry Fields' state methods return them."""

import math
from collections.abc import Sequence

import numpy as np

from additive_core.error_bound import ErrorBound
from additive_core.options import Options
from additive_core.results import Estimate, bound_of, derived
from additive_core.routes import part_of, step
from sf_additive.model.operators.algebra import Observable, product, terms_of
from sf_additive.model.operators.factors import Ladder
from sf_additive.planning.output import Output
from sf_additive.planning.routes import CHOOSER
from sf_additive.planning.unproven import with_doubts
from sf_additive.queries.closed_forms import QuadraticForm, QuadraticMoment


def mean_and_variance(
    output: Output, observable: Observable, options: Options
) -> tuple[Estimate, Estimate]:
    """Both for a Hermitian observable on modes, each within epsilon and both within delta."""
    terms, root = terms_of(observable), options.part(0, delta=options.delta / 3)
    with step("The mean, before that of the square:"):
        sources = [mean := output.expect(terms, root.part(0), False)]
    size = abs(float(mean)) + mean.error
    if mean.error * (2 * size + mean.error) > options.epsilon / 2:
        needed = options.epsilon / 2 / (size + math.sqrt(size**2 + options.epsilon / 2))
        with part_of(root.part(1), needed) as own:
            sources.append(mean := output.expect(terms, own, False))
    spent = bound_of(mean) * (2 * min(abs(float(mean)), size) + mean.error)
    with part_of(root.part(2), options.epsilon * (1 - 1e-6), spent.total) as own:
        square = output.expect(terms_of(observable * observable), own, False)
    error = bound_of(square) + spent + ErrorBound(round_off=4 * math.ulp(float(square)))
    variance = derived(max(float(square) - float(mean) ** 2, 0.0), error, *sources, square)
    return derived(mean, bound_of(mean), *sources), variance


def quadratic_form(
    output: Output, modes: Sequence[int], matrix: np.ndarray, vector: np.ndarray, options: Options
) -> tuple[Estimate, Estimate]:
    """`mean_and_variance` of rᵀAr + d·r, with r the quadratures of `modes`."""
    if (reduced := output.plain(modes)) is not None:
        form = QuadraticForm(reduced, matrix, vector)
        mean, variance = (
            CHOOSER.choose(QuadraticMoment(form, is_variance), options).exact_within(math.inf)
            for is_variance in (False, True)
        )
        if mean is not None and variance is not None:
            circuit = output.circuit
            return with_doubts(mean, circuit, modes), with_doubts(variance, circuit, modes)
    axes = [quadrature(mode, angle) for mode in modes for angle in (1, 1j)]
    total = sum((d * r for d, r in zip(vector, axes, strict=True) if d), Observable({}))
    for i, j in np.argwhere(matrix):
        total += matrix[i, j] * axes[i] * axes[j]
    return mean_and_variance(output, total, options)


def quadrature(mode: int, direction: complex, units: int = 0) -> Observable:
    """x for `direction` 1, and p for i. With `units` 1 it scales with √(ħ/2)."""
    raising = product({mode: Ladder(1, 0)}, direction, units)
    return raising + raising.adjoint()
