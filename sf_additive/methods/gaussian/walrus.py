"""The Walrus's loop hafnian as a route, with a bound on its rounding."""

import cmath
import math
import threading
from collections.abc import Callable, Iterator

import numpy as np
from scipy.special import gammaln

from additive_core.jit import UNIT_ROUNDOFF
from additive_core.options import Options
from additive_core.routes import Declined, Exact, Route
from sf_additive.methods.gaussian import generating
from sf_additive.model.operators.factors import Ladder
from sf_additive.queries.amplitudes import Overlap
from sf_additive.queries.expectation import Expectation

# The Walrus runs Numba's own threads, whose fallback layer allows one caller at a time.
LOCK = threading.Lock()
# Its 2⁴⁰ terms would take one core for decades.
MAX_ORDER = 80
_NOT_ONE_HAFNIAN = "It needs one pattern of counts, and Fock or Gaussian inputs."


class WalrusTerm(Route[Expectation]):
    """Photon counts and ladder operators, on Fock or Gaussian inputs."""

    name = "walrus"
    serves = Expectation

    def offers(self, query: Expectation, options: Options) -> Iterator[Exact]:
        reduced, factors, contraction = query.reduced, query.product(), generating.Contraction()
        generating.check_variables(2 * reduced.inputs.order.size)
        for mode, f in enumerate(factors):
            p, q = (f.p, f.q) if isinstance(f, Ladder) else (f.size - 1, f.size - 1)
            contraction.pick(2 * mode, p)
            contraction.pick(2 * mode + 1, q)
        generating.contract_inputs(reduced.inputs, contraction, 2 * len(factors))
        if not all(matrix.is_count for matrix in query.matrices):
            raise Declined(_NOT_ONE_HAFNIAN)

        def build() -> tuple[np.ndarray, np.ndarray]:
            phi, log_norm = generating.phases_and_norm(factors)
            form, slack = generating.form_at(reduced, contraction.order[:-1], phi)
            form[-1, -1] += 2 * log_norm
            return form, slack

        yield _coefficient(build, contraction)


class WalrusOverlap(Route[Overlap]):
    """Amplitudes between Fock or Gaussian inputs."""

    name = "walrus"
    serves = Overlap

    def offers(self, query: Overlap, options: Options) -> Iterator[Exact]:
        contraction = generating.contract_amplitudes(query)
        yield _coefficient(lambda: generating.unitary_form(query, contraction), contraction)


def _coefficient(
    build: Callable[[], tuple[np.ndarray, np.ndarray]], contraction: generating.Contraction
) -> Exact:
    """The coefficient of xⁿ/√n! in the form that `build` gives with its errors."""
    if not contraction.is_one_coefficient:
        raise Declined(_NOT_ONE_HAFNIAN)
    powers = contraction.sizes - 1
    if not 2 < powers.sum() <= MAX_ORDER:
        raise Declined(f"It takes hafnians of 3 to {MAX_ORDER} rows, not {powers.sum()}.")

    def run(options: Options) -> tuple[complex, float]:
        form, slack = build()
        chosen = np.repeat(np.arange(powers.size), powers)
        matrix, loops = form[np.ix_(chosen, chosen)], form[chosen, -1]
        value, error = loop_hafnian(matrix, loops, float(slack[:-1].max()))
        factor = cmath.exp(form[-1, -1] / 2 - gammaln(powers + 1).sum() / 2)
        return value * factor, (error + abs(value) * math.expm1(slack[-1, -1])) * abs(factor)

    return Exact.to_rounding("walrus", seconds(int(powers.sum())), run)


def seconds(order: int) -> float:
    """The rough time for a matrix of this size. The constant keeps the tiniest cases, for which
    The Walrus would first have to compile, on the recurrence."""
    return 0.05 + 2 ** (min(order, 600) / 2) * (4e-6 + 6e-11 * order**4)


def loop_hafnian(
    matrix: np.ndarray, loops: np.ndarray, slack: float = 0.0
) -> tuple[complex, float]:
    """The loop hafnian and its error, given that of the entries. The diagonal plays no part."""
    import thewalrus

    order = len(matrix)
    matrix = matrix - np.diag(matrix.diagonal())
    with LOCK:
        value = complex(thewalrus.loop_hafnian(matrix, loops.astype(complex)))
    # The sum is a mean over signs X of a coefficient of exp(Σₖ (tr (AX)ᵏ/2k + loops) tᵏ). Singular
    # values bound every such series term by term, before and after a perturbation.
    values, length = np.linalg.svd(matrix, compute_uv=False), float(np.linalg.norm(loops))
    doubt = order * (slack + 4 * order * UNIT_ROUNDOFF * max(values[0], length))
    low, high = (_majorant(values + d, length + d, order) for d in (0.0, doubt))
    summing = (2 ** (order // 2) + order**3) * UNIT_ROUNDOFF
    return value, high - low + summing * high


def _majorant(values: np.ndarray, length: float, order: int) -> float:
    """A bound on each term of the mean. An odd matrix counts as one with a lone loop of 1 more."""
    half = (order + 1) // 2
    k = np.arange(1, half + 1)
    square = length**2 + order % 2
    weighted = ((values[:, None] ** k).sum(axis=0) + k * square * values[0] ** (k - 1)) / 2
    series = [1.0]
    for n in k:
        series.append(float(weighted[:n] @ series[::-1]) / n)
    return series[-1]
