"""Interpreted and compiled kernels give the same bits, and only small work is interpreted."""

import collections
import math
import sys
import time
import warnings

import numba
import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import efficient_su2
from qiskit.circuit.random import random_circuit
from qiskit.quantum_info import Kraus, SparsePauliOp

from additive_core.jit import fma, in_tiers
from additive_core.options import Options
from additive_core.running import progress, tiers
from additive_core.sampling import bounds
from qiskit_additive import AdditiveEstimator
from qiskit_additive.methods import statevector
from qiskit_additive.model.bits import GOLDEN, lowest_bit, popcount, scramble, shift_right
from sf_additive.methods.phase_space import quadrature
from tests.photonic.helpers import haar, ops, state_of, through


def bits(values):
    values = values if isinstance(values, tuple | list) else [values]
    return [(type(value), np.asarray(value).tobytes()) for value in values]


class Both:
    """Stands for a kernel, and makes each call in both tiers."""

    def __init__(self, kernel, seconds, log):
        self.kernel, self.seconds, self.log = kernel, seconds, log
        self._numba_type_ = numba.typeof(kernel)

    def __call__(self, *arguments):
        arrays = [a for a in tiers._arrays_in(arguments) if a.flags.writeable]
        before = [array.copy() for array in arrays]
        try:
            result = tiers.interpret(self.kernel, arguments, self.seconds)
        except tiers.Abandoned as reason:
            self.log[self.kernel].append(str(reason))
            return self.kernel(*arguments)
        interpreted = bits(result), bits(arrays)
        for array, old in zip(arrays, before, strict=True):
            array[...] = old
        result = self.kernel(*arguments)
        self.log[self.kernel].append(interpreted == (bits(result), bits(arrays)))
        return result


def run_in_both_tiers(monkeypatch, seconds):
    """Gives, for each kernel and call: whether the tiers agreed, or why one was abandoned."""
    log = collections.defaultdict(list)
    monkeypatch.setattr(tiers, "INTERPRETED_SECONDS", 0)
    for module in [m for name, m in sys.modules.items() if "additive" in name.split(".")[0]]:
        for name, value in list(vars(module).items()):
            if id(value) in tiers._twins and hasattr(value, "py_func"):
                both = Both(value, seconds, log)
                monkeypatch.setitem(tiers._twins, id(both), tiers._twins[id(value)])
                monkeypatch.setattr(module, name, both)
                log[value]
    return log


def small_photonic_work():
    mixer = haar(3)
    photons = state_of([*through([1, 2, 1], mixer), (ops.BSgate(0.4, 0.1), [0, 1])])
    photons.fock_prob([2, 1, 1])
    state_of(through([2] * 7, haar(8))).marginal_probs([0], 3)
    for values in mixer.ravel(), mixer.real.ravel():
        bounds.soft_truncate(values, 3.0)
    state_of([*through([1, 3, 0], mixer), (ops.Dgate(0.3, 1), [0])]).marginal_probs([0], 3)
    state_of(through([1] * 12, haar(14))).marginal_probs([0], 3)
    singles = state_of(through([1] * 17, haar(18)))._output.circuit.model.reduced([0, 1, 2])
    singles.characteristic(mixer.view(float).T.copy())
    quadrature._characteristic(singles, list(mixer[:, :2]))
    mixed = state_of(through([ops.Squeezed(0.3, 1), 1, ops.Catstate(0.8)], mixer))
    mixed.marginal_prob({1: 1})
    mixed.mean_photon(0)
    mixed.number_expectation([0, 1, 2])
    state_of(through([ops.Squeezed(0.3), 1, 2], mixer)).fock_prob([1, 1, 1])
    state_of(through([2] * 6, haar(6)))._output.circuit.model.reduced([0]).cutoff(1e-3)
    gaussian = state_of(through([ops.DisplacedSqueezed(0.2, 0, 0.1), ops.Thermal(0.1)], mixer))
    gaussian.fock_prob([1, 2, 0])
    gaussian.click_prob({0: True, 1: True})
    gaussian.click_cumulants(order=3)
    gaussian.binned_probs([[0, 1]], 3)


def small_qubit_work():
    damping = Kraus([np.diag([1, 0.8]), np.array([[0, 0.6], [0, 0]])])
    flips = Kraus([0.9**0.5 * np.eye(2), 0.1**0.5 * np.eye(2)[::-1]])
    for seed in range(4):
        circuit = QuantumCircuit(70)
        circuit.h(range(70))  # Rows of two words, with bit 63 in use.
        for qubit in range(69):
            circuit.cx(qubit, qubit + 1)
        circuit.compose(random_circuit(5, 2, 2, seed=seed), range(61, 66), inplace=True)
        if seed % 2:
            circuit.append(damping, [63])
            circuit.append(flips, [64])
        circuit.compose(random_circuit(5, 2, 2, seed=9 + seed), range(61, 66), inplace=True)
        terms = [("XY", [63, 64], 0.5), ("Z", [62], 1), ("YZX", [61, 63, 65], -2)]
        AdditiveEstimator().run([(circuit, SparsePauliOp.from_sparse_list(terms, 70))]).result()
    AdditiveEstimator().run([(random_circuit(6, 12, 2, seed=1), "XZZIYX")]).result()
    rng = np.random.default_rng(1)
    sweep = efficient_su2(2, reps=1), "XY", rng.normal(size=(16, 8))
    AdditiveEstimator().run([sweep]).result()
    state, image = rng.normal(size=(2, 32)).view(complex)
    strings = np.array([0, 5, 12, 1]), np.array([3, 7, 0, 9])
    statevector.rotate(state, (*strings, rng.random(4), 1j * rng.random(4)), 0, 16)
    statevector._add_strings(state, image, (*strings, rng.random(8).view(complex)), 0, 16)


def test_every_tiered_kernel_gives_the_same_bits_in_both_tiers(monkeypatch):
    monkeypatch.setattr("additive_core.running.threads.usable_threads", lambda: 1)
    log = run_in_both_tiers(monkeypatch, 0.3)
    small_photonic_work()
    small_qubit_work()
    assert [k.__name__ for k, calls in log.items() if False in calls] == []
    compared = [kernel for kernel, calls in log.items() if True in calls]
    for kernel in compared:  # The list grows by what its kernels call.
        names = kernel.py_func.__code__.co_names
        called = (kernel.py_func.__globals__.get(name) for name in names)
        compared += [c.kernel for c in called if isinstance(c, Both) and c.kernel not in compared]
    assert {k.__name__: set(calls) for k, calls in log.items() if k not in compared} == {}


def fresh(function):
    """A tiered kernel that no cache knows."""
    return in_tiers(numba.njit(error_model="numpy")(function))


def test_words_wrap_around_and_fma_rounds_once():
    @fresh
    def mix(words, floats, seed):
        for i in range(words.size):
            word = words[i]
            words[i] = scramble(seed + i * GOLDEN) ^ shift_right(word, i % 64) ^ 1 << i % 64
            words[i] += popcount(word) * GOLDEN + lowest_bit(word)
            floats[0, i] = fma(floats[0, i], floats[1, i], floats[2, i])

    rng = np.random.default_rng(1)
    words = np.append([0, -1, -(2**63), 2**63 - 1], rng.integers(-(2**63), 2**63, 200))
    floats = rng.normal(size=(3, words.size)) * 10.0 ** rng.integers(-150, 150, (3, words.size))
    floats[2, ::2] = -floats[0, ::2] * floats[1, ::2]
    floats[:, :3] *= 1 - np.eye(3)
    log = collections.defaultdict(list)
    mix.compile(tuple(map(numba.typeof, (words, floats, 1))))
    with warnings.catch_warnings(action="error"):
        Both(mix, 10, log)(words, floats, 2**63 - 1)
    assert log[mix] == [True]


def test_small_work_is_interpreted_and_long_work_starts_again_compiled():
    @fresh
    def count(total, steps):
        for _ in range(steps):
            total[0] += 1

    total = np.zeros(1, int)
    count(total, 10)
    assert total[0] == 10 and not count.signatures
    count(total, 10**9)  # Minutes in the interpreter.
    assert total[0] == 10**9 + 10 and count.signatures


def test_many_small_calls_end_up_compiled(monkeypatch):
    monkeypatch.setattr(tiers, "INTERPRETED_SECONDS", 0.01)
    double = fresh(lambda x: 2 * x)
    assert sum(double(i) for i in range(10**5)) == 10**5 * (10**5 - 1) and double.signatures


def test_where_python_would_raise_the_compiled_kernel_answers():
    @fresh
    def awkward(calls, x):
        calls[0] += 1
        return 1 / x, math.sqrt(x - 1)

    calls = np.zeros(1)
    with warnings.catch_warnings(action="error"):
        inverse, root = awkward(calls, 0.0)
    assert inverse == math.inf and math.isnan(root) and calls[0] == 1


@pytest.mark.parametrize("wanted", [None, False])
def test_a_long_compile_shows_unless_progress_is_off(wanted, monkeypatch, capsys):
    monkeypatch.setattr(progress, "_is_watched", lambda: True)
    monkeypatch.setattr(progress, "DELAY_SECONDS", 0.0)
    Options().updated(progress=wanted)

    class Slow(numba.core.event.Listener):
        def on_start(self, _):
            time.sleep(0.1)

        def on_end(self, _):
            pass

    with numba.core.event.install_listener("numba:compile", Slow()):
        numba.njit(lambda: 0)()
        assert capsys.readouterr().err == ""  # The user's own function.
        monkeypatch.setattr(tiers, "INTERPRETED_SECONDS", 0)
        exec("kernel()", {"__name__": "additive_core.toy", "kernel": fresh(lambda: 0)})
    assert ("compiling" in capsys.readouterr().err) == (wanted is None)
