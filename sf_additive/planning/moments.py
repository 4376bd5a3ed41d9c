"""Means with their variances, as Strawberry Fields' state methods return them."""

import math
from collections.abc import Sequence

import numpy as np

from additive_core.options import Options
from additive_core.results import Estimate, derived, exact
from sf_additive.exact import quadratic
from sf_additive.optics.operators.algebra import Observable, product, terms_of
from sf_additive.optics.operators.factors import Ladder
from sf_additive.planning.output import Output
from sf_additive.planning.route import part_of
from sf_additive.planning.unproven import with_doubts


def mean_and_variance(
    output: Output, observable: Observable, options: Options
) -> tuple[Estimate, Estimate]:
    """Both for a Hermitian observable on modes, each within epsilon and both within delta."""
    terms, root = terms_of(observable), options.part(0, delta=options.delta / 3)
    sources = [mean := output.expect(terms, root.part(0), False)]
    size = abs(mean) + mean.error
    if mean.error * (2 * size + mean.error) > options.epsilon / 2:
        needed = options.epsilon / 2 / (size + math.sqrt(size**2 + options.epsilon / 2))
        with part_of(root.part(1), needed) as own:
            sources.append(mean := output.expect(terms, own, False))
    spent = mean.error * (2 * min(abs(mean), size) + mean.error)
    with part_of(root.part(2), options.epsilon * (1 - 1e-6), spent) as own:
        square = output.expect(terms_of(observable * observable), own, False)
    spent += 4 * np.spacing(abs(square))
    variance = derived(max(square - mean**2, 0.0), square.error + spent, *sources, square)
    return derived(mean, mean.error, *sources), variance


def quadratic_form(
    output: Output, modes: Sequence[int], matrix: np.ndarray, vector: np.ndarray, options: Options
) -> tuple[Estimate, Estimate]:
    """`mean_and_variance` of rᵀAr + d·r, with r the quadratures of `modes`."""
    reduced = output.plain(modes)
    if reduced is not None and all(state.modes == 1 for state in reduced.inputs.states):
        (mean, variance), errors = quadratic.mean_and_variance(reduced, matrix, vector)
        if errors.max() <= options.epsilon:
            mean, variance = (
                with_doubts(exact(value, error, "cumulants"), output.circuit, modes)
                for value, error in zip((mean, max(variance, 0.0)), errors, strict=True)
            )
            return mean, variance
    axes = [quadrature(mode, angle) for mode in modes for angle in (1, 1j)]
    total = sum((d * r for d, r in zip(vector, axes, strict=True) if d), Observable({}))
    for i, j in np.argwhere(matrix):
        total += matrix[i, j] * axes[i] * axes[j]
    return mean_and_variance(output, total, options)


def quadrature(mode: int, direction: complex, units: int = 0) -> Observable:
    """x for `direction` 1, and p for i. With `units` 1 it scales with √(ħ/2)."""
    raising = product({mode: Ladder(1, 0)}, direction, units)
    return raising + raising.adjoint()
