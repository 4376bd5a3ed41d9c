"""An independent simulator: matrices of the generators, on a bounded photon total.

A circuit is a function of the parameters that gives a list of (operation, modes), so that it makes
both the symbolic program and the numbers for this simulator.
"""

import functools
import itertools
import math
from unittest import mock

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import expm_multiply
from scipy.special import factorial

from sf_additive.planning.routes import CHOOSER, ROUTES
from sf_additive.queries.gradient import Gradient
from tests.photonic.helpers import sf

square_gkp_state = sf.backends.fockbackend.ops.square_gkp_state

STEP = 1e-4
# The error of `differences` on the circuits of these tests, with that of the bounded total.
SLACK = 2e-6


def program(circuit, count, modes):
    prog = sf.Program(modes)
    for op, targets in circuit([prog.params(f"x{i}") for i in range(count)]):
        prog.append(op, list(targets))
    return prog


def only_route(name):
    """A context that leaves the chooser one route for gradients."""
    routes = [route for route in ROUTES if route.name == name or route.serves is not Gradient]
    return mock.patch.dict(vars(CHOOSER), routes=routes)


def differences(function, x):
    """The value, and its derivatives on a last axis. A parameter at 1 moves only down."""
    x, value, slopes = np.asarray(x, float), function(np.asarray(x, float)), []
    for move in STEP * np.eye(len(x)):
        if side := {1: -1, 0: 1}.get(x[move > 0].item()):
            near, far = function(x + side * move), function(x + 2 * side * move)
            slopes.append(side * (4 * near - far - 3 * value) / (2 * STEP))
        else:
            slopes.append((function(x + move) - function(x - move)) / (2 * STEP))
    return value, np.stack(slopes, -1)


@functools.cache
def ladders(modes, most):
    counts = [n for n in itertools.product(range(most + 1), repeat=modes) if sum(n) <= most]
    index, a = {n: i for i, n in enumerate(counts)}, np.zeros((modes, len(counts), len(counts)))
    for (n, i), m in itertools.product(index.items(), range(modes)):
        if n[m]:
            a[m, index[(*n[:m], n[m] - 1, *n[m + 1 :])], i] = math.sqrt(n[m])
    return np.array(counts), [sparse.csr_array(each) for each in a]


class Light:
    """ρ = ΨΨ†. Preparations come first, on the vacuum."""

    def __init__(self, steps, modes, most):
        self.counts, self.a = ladders(modes, most)
        self.psi = np.eye(len(self.counts), 1, dtype=complex)
        for op, targets in steps:
            self._apply(op, targets)

    @property
    def chances(self):
        return np.sum(np.abs(self.psi) ** 2, axis=1)

    def mean(self, function):
        """Of a function of the counts, which gets one array for each mode."""
        return function(*self.counts.T) @ self.chances

    def expect(self, matrix):
        return np.vdot(self.psi, matrix @ self.psi)

    def table(self, totals, size):
        """Of the totals that these rows of weights make."""
        out = np.zeros((size,) * len(totals))
        for total, chance in zip(self.counts @ np.transpose(totals), self.chances, strict=True):
            if total.min() >= 0 and total.max() < size:
                out[tuple(total)] += chance
        return out

    def amplitude(self, counts):
        return self.psi[(self.counts == counts).all(axis=1), 0].sum()

    def _apply(self, op, targets):
        name, p = type(op).__name__, op.p
        a, b, n = self.a[targets[0]], self.a[targets[-1]], self.counts[:, targets[0]]
        if name == "Fock":
            self._prepare(a, np.eye(p[0] + 1)[-1])
        elif name == "Catstate":
            k = np.arange(n.max() + 1)
            ket = (p[0] * np.exp(1j * p[1])) ** k / np.sqrt(factorial(k))
            self._prepare(a, ket * (1 + np.exp(1j * np.pi * p[2]) * (-1) ** k))
        elif name == "Ket":
            self._prepare(a, p[0])
        elif name == "GKP":
            self._prepare(a, square_gkp_state(*p[0], p[1], 1e-12, n.max() + 1))
        elif name == "MeasureFock":
            self.psi[n != op.select[0]] = 0
            self.psi /= np.linalg.norm(self.psi)
        elif name in ("LossChannel", "ThermalLossChannel", "Thermal"):
            kept, bath = (0.0, p[0]) if name == "Thermal" else (*p, 0.0)[:2]
            gain = 1 + (1 - kept) * bath  # Loss, and then an amplifier.
            self._branch(lambda psi: (kept / gain) ** (n[:, None] / 2) * psi, a, 1 - kept / gain, 0)
            self._branch(lambda psi: gain ** (-(n[:, None] + 1) / 2) * psi, a.T, 1 - 1 / gain, 1)
        else:
            generators = self._generators(name, p, a, b, targets)
            if getattr(op, "dagger", False):
                generators = [-g for g in reversed(generators)]
            for generator in generators:
                self.psi = expm_multiply(generator, self.psi, traceA=0)

    def _generators(self, name, p, a, b, targets):
        """Each G of the product of exp(G), first to last."""

        def skew(matrix):
            return matrix - matrix.conj().T

        n, m, x = a.T @ a, b.T @ b, a + a.T
        half = skew(1j * np.pi / 4 * b.T @ a)
        if name == "Interferometer":
            values, vectors = np.linalg.eig(p[0])
            log, own = (
                vectors * np.log(values) @ np.linalg.inv(vectors),
                [self.a[t] for t in targets],
            )
            return [sum(c * own[i].T @ own[j] for (i, j), c in np.ndenumerate(log))]
        turned = [p[i] * np.exp(1j * p[i + 1]) for i in range(0, len(p) - 1, 2)]
        return {
            "Rgate": lambda: [1j * p[0] * n],
            "BSgate": lambda: [skew(turned[0] * b.T @ a)],
            "MZgate": lambda: [1j * p[1] * n, half, 1j * p[0] * n, half],
            "sMZgate": lambda: [half, 1j * ((p[0] - np.pi / 2) * n + (p[1] - np.pi / 2) * m), half],
            "Dgate": lambda: [skew(turned[0] * a.T)],
            "Xgate": lambda: [skew(p[0] / 2 * a.T)],
            "Zgate": lambda: [0.5j * p[0] * x],
            "Sgate": lambda: [skew(-turned[0] / 2 * a.T @ a.T)],
            "DisplacedSqueezed": lambda: [skew(-turned[1] / 2 * a.T @ a.T), skew(turned[0] * a.T)],
            "S2gate": lambda: [skew(turned[0] * a.T @ b.T)],
            "Pgate": lambda: [0.25j * p[0] * x @ x],
            "CXgate": lambda: [skew(p[0] / 2 * b.T @ x)],
            "CZgate": lambda: [skew(0.5j * p[0] * b.T @ x)],
            "Kgate": lambda: [1j * p[0] * n @ n],
            "CKgate": lambda: [1j * p[0] * n @ m],
            "Vgate": lambda: [1j * p[0] / 6 * x @ x @ x],
        }[{"Coherent": "Dgate", "Squeezed": "Sgate"}.get(name, name)]()

    def _prepare(self, a, ket):
        term, self.psi = self.psi, 0 * self.psi
        for k, amplitude in enumerate(ket / np.linalg.norm(ket)):
            self.psi, term = self.psi + amplitude * term, a.T @ term / math.sqrt(k + 1)

    def _branch(self, damp, ladder, rate, damps_first):
        """Kraus operators √(rateᵏ/k!)·ladderᵏ, with a damping before or after."""
        terms = [damp(self.psi) if damps_first else self.psi]
        while np.linalg.norm(terms[-1]) > 1e-9:
            terms.append(ladder @ terms[-1] * math.sqrt(rate / len(terms)))
        psi = np.hstack(terms[:-1]) if damps_first else damp(np.hstack(terms[:-1]))
        self.psi = psi if psi.shape[1] <= len(psi) else np.linalg.qr(psi.conj().T).R.conj().T


def discrepancy(light, data, widths):
    """MMD² between the counts modulo 2 and the rows of `data`, from the kernel itself."""
    strings = np.array(list(itertools.product((0, 1), repeat=data.shape[1])))
    gap = [
        light.chances[(light.counts % 2 == bits).all(axis=1)].sum() - (bits == data).all(1).mean()
        for bits in strings
    ]
    distances = np.abs(strings[:, None] - strings).sum(axis=2)
    return np.mean([gap @ np.exp(-distances / (2 * width**2)) @ gap for width in widths])


def assert_gradient(found, expected, route=None, error=1e-5):
    """Both parts lie within their error, which is small beside the largest derivative."""
    assert route in (None, found[1].method)
    assert found[1].error <= error and np.abs(expected[1]).max() > 4 * (found[1].error + SLACK)
    for result, exact in zip(found, expected, strict=True):
        assert np.shape(result) == np.shape(exact)
        assert np.abs(np.asarray(result) - exact).max() <= result.error + SLACK


SAMPLED = {"transition", "characteristic", "gaussian-fourier"}


def assert_route(f, x, expected, route, samples=20_000):
    """A proven error is far above the actual one, so a sampled route has to do better than it.

    Each part has to lie within a fifth of its own size, and of the largest derivative. A pilot
    measures the noise, and the run is made long enough for that to be four standard errors.
    """
    if route not in SAMPLED:
        assert_gradient(f(x), expected, route, 1e-3)
        return
    allowed = [min(np.abs(part).max(), np.abs(expected[1]).max()) / 5 for part in expected]
    pilot = zip(*(f(x, samples=1000, seed=seed) for seed in range(2, 10)), strict=True)
    noise = max(np.std(runs, axis=0).max() / a for runs, a in zip(pilot, allowed, strict=True))
    samples = max(samples, int(1000 * (4 * noise) ** 2))
    found = f(x, samples=samples, seed=1)
    assert found[1].method == route and samples <= found[1].samples < 1.1 * samples
    for result, exact, most in zip(found, expected, allowed, strict=True):
        assert np.abs(result - exact).max() < min(result.error, most)
