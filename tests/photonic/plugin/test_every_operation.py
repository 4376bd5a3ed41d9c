"""Random programs with every operation of `sf.ops` anywhere, against the `fock` backend."""

import inspect
import os

import numpy as np
import pytest
from scipy.linalg import sqrtm

from additive_core.plans import Leaf
from additive_core.routes.chooser import Chooser
from sf_additive.methods.fock.routes import state_vector
from sf_additive.model.fock_space import hermite_functions
from sf_additive.planning import planner
from tests.photonic.helpers import assert_within, built_in_state, ops, sf
from tests.photonic.random_programs import Draws
from tests.photonic.test_random_programs import from_density_matrix, shared_queries

CUTOFF = 16
PROGRAMS = int(os.environ.get("RANDOM_PROGRAMS", 14))


def operations(draws):
    """For each kind of operation, one of it. They are faint enough for the cutoff."""
    size, angle, graph = draws.size, draws.angle, draws.rng.normal(size=(2, 2))
    squeezed = draws.symplectic()
    return [
        *(ops.Vacuum(), ops.Fock(1), ops.Thermal(0.1), ops.Coherent(size(0.5), angle())),
        *(ops.Squeezed(size(0.15), angle()), ops.DisplacedSqueezed(0.3, angle(), 0.1, angle())),
        *(ops.Catstate(0.7, angle(), 0.3), ops.GKP([angle(), angle()], epsilon=1.1)),
        *(ops.Ket(draws.ket()), ops.DensityMatrix(draws.density_matrix())),
        ops.Gaussian(1.1 * squeezed @ squeezed.T, 0.3 * draws.rng.normal(size=4)),
        ops.Bosonic([0.4, 0.6], [[size(1), 0], [0, size(1)]], [np.eye(2)] * 2),
        *(ops.Rgate(angle()), ops.Fouriergate(), ops.Dgate(size(0.3), angle())),
        *(ops.Xgate(size(0.5)), ops.Zgate(size(0.5)), ops.Sgate(size(0.1), angle())),
        *(ops.Pgate(size(0.2)), ops.Kgate(angle()), ops.Vgate(size(0.02)), ops.CKgate(angle())),
        *(ops.BSgate(angle(), angle()), ops.MZgate(angle(), 1), ops.sMZgate(angle(), angle())),
        *(ops.S2gate(size(0.1), angle()), ops.CXgate(size(0.2)), ops.CZgate(size(0.2))),
        *(ops.Interferometer(draws.unitary()), ops.GaussianTransform(draws.symplectic())),
        ops.Ggate(draws.symplectic(), 0.3 * draws.rng.normal(size=4)),
        ops.GraphEmbed(graph + graph.T, 0.005),
        ops.BipartiteGraphEmbed(graph[:1, :1], 0.01, edges=True),
        *(ops.LossChannel(0.8), ops.ThermalLossChannel(0.9, 0.1), ops.MSgate(0.1, angle(), 1, 0.9)),
        ops.PassiveChannel(draws.unitary() @ np.diag([1, 0.8]) @ draws.unitary()),
        *(ops.MeasureFock(select=1), ops.MeasureThreshold(select=1)),
        *(ops.MeasureHomodyne(angle(), select=size(1)), ops.MeasureHeterodyne(select=0.3 - 0.2j)),
    ]


def on_fock(rho, op, modes):
    """One operation on the `fock` backend, or from its definition where that has none."""
    start = [(ops.DensityMatrix(rho), [0, 1])]
    if isinstance(op, ops.Measurement):
        moved = rho if modes == [0] else rho.transpose(2, 3, 0, 1)
        rest = np.einsum("ji,ijkl->kl", effect(op), moved)
        after = np.multiply.outer(np.diag(np.arange(CUTOFF) == 0), rest / rest.trace())
        return after if modes == [0] else after.transpose(2, 3, 0, 1)
    if isinstance(op, ops.Bosonic):
        parts = (ops.Coherent(np.hypot(*mean) / 2, np.arctan2(*mean[::-1])) for mean in op.p[1])
        return sum(w * on_fock(rho, part, modes) for w, part in zip(op.p[0], parts, strict=True))
    if isinstance(op, ops.ThermalLossChannel):
        noise = 2 * (1 - op.p[0]) * op.p[1] * np.eye(2)
        return shaken(on_fock(rho, ops.LossChannel(op.p[0]), modes), noise, modes[0])
    if isinstance(op, ops.MSgate):
        prog = sf.Program(1)
        prog.append(op, [0])
        ideal = built_in_state([(ops.Sgate(*op.p[:2]), [0])], 1).cov()
        noise = sf.Engine("bosonic").run(prog).state.covs()[0].real - ideal
        return shaken(on_fock(rho, ops.Sgate(*op.p[:2]), modes), noise, modes[0])
    return built_in_state([*start, (op, modes)], 2, CUTOFF).dm()


def effect(op):
    n = np.arange(CUTOFF)
    if isinstance(op, ops.MeasureHomodyne):
        ket = hermite_functions(np.array([op.select / np.sqrt(2)]), CUTOFF)[:, 0]
        ket = ket * np.exp(1j * op.p[0] * n)
    elif isinstance(op, ops.MeasureHeterodyne):
        ket = np.cumprod(np.append(1, op.select / np.sqrt(n[1:])))
    else:
        return np.diag(n == 1 if isinstance(op, ops.MeasureFock) else n > 0)
    return np.outer(ket, ket.conj())


def shaken(rho, covariance, mode):
    """A random displacement: along each axis it damps the coherences of the other quadrature."""
    lower = np.diag(np.sqrt(np.arange(1, CUTOFF)), 1)
    rho = rho if mode == 0 else rho.transpose(2, 3, 0, 1)
    for dx, dp in sqrtm(covariance).real.T:
        kick = (dp - 1j * dx) / 2 * lower.T
        values, axes = np.linalg.eigh(kick + kick.conj().T)
        rho = np.einsum("ia,ijkl,jb->abkl", axes.conj(), rho, axes, optimize=True)
        rho = rho * np.exp(-((values[:, None] - values) ** 2) / 2)[:, :, None, None]
        rho = np.einsum("ia,abkl,jb->ijkl", axes, rho, axes.conj(), optimize=True)
    return rho if mode == 0 else rho.transpose(2, 3, 0, 1)


def test_every_operation_is_drawn():
    kinds = {kind for _, kind in inspect.getmembers(ops, inspect.isclass)}
    leaves = {
        k for k in kinds if issubclass(k, ops.Operation) and not kinds & {*k.__subclasses__()}
    }
    registers = {ops.All, ops._Delete, ops._New_modes}
    assert leaves - registers <= {type(op) for op in operations(Draws(0, 2, CUTOFF))}
    assert len(operations(Draws(0, 2, CUTOFF))) <= 3 * 14


@pytest.mark.parametrize("seed", range(PROGRAMS))
def test_operations_between_kerr_layers(seed, monkeypatch):
    """Each run of 14 programs takes every operation once, three to a program."""
    draws = Draws(seed, 2, CUTOFF)
    pool = operations(draws)
    order = np.random.default_rng(seed // 14).permutation(len(pool))
    steps = [(ops.Coherent(0.6, draws.angle()), [0]), (ops.Fock(1), [1])]
    for index in order[seed % 14 :: 14]:
        op = pool[index]
        if isinstance(op, ops.Gate) and not isinstance(op, ops.Ggate) and draws.rng.random() < 0.3:
            op = op.H
        modes = sorted(draws.pair()) if isinstance(op, ops.Gaussian) else draws.pair()
        steps += [(ops.BSgate(0.7, draws.angle()), [0, 1]), (op, modes[: op.ns or 1])]
        if seed % 4:  # The others may have a linear model.
            steps.append((ops.Kgate(draws.angle()), [0]))
    rho = built_in_state(steps[:2], 2, CUTOFF).dm()
    for op, modes in steps[2:]:
        rho = on_fock(rho, op, modes)
    theirs = built_in_state([(ops.DensityMatrix(rho), [0, 1])], 2, CUTOFF)
    edge = abs(1 - np.einsum("iijj", rho[:13, :13, :13, :13]))
    assert edge < 1e-6
    expected = [(n, a, getattr(theirs, n)(*a)) for n, a in shared_queries(draws.rng, 2)]
    expected += [*from_density_matrix(rho), ("dm", [], rho[:3, :3, :3, :3])]

    prog = sf.Program(2)
    for op, modes in steps:
        prog.append(op, modes)
    state = sf.Engine("additive", backend_options={"cutoff_dim": 3}).run(prog).state
    alone = Chooser([state_vector])
    for is_forced in [False, True] if state._output.circuit.is_linear else [False]:
        if is_forced:
            monkeypatch.setattr(planner, "_or_any_circuit", lambda q, *_: Leaf(alone, q))
        for name, arguments, value in expected[seed % 3 :: 3]:
            result = getattr(state, name)(*arguments, method="exact", epsilon=1e-3)
            is_pair = isinstance(result, tuple)
            for ours, true in zip(result, value, strict=True) if is_pair else [(result, value)]:
                assert_within(ours, np.squeeze(true), (1e-8 + edge**0.5) * (30 if is_pair else 1))
