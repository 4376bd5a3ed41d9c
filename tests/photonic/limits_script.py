"""Goes past every photonic limit under a cap on memory, and prints how each attempt ends."""

import resource

import numpy as np

import sf_additive
from sf_additive.observables import matrix, number, x
from tests.photonic.helpers import haar, ops, run, state_of, through
from tests.remedies import following


def alone(op):
    return state_of([(op, [0])])


def many():
    return state_of(through([1] * 100, haar(200)))


ATTEMPTS = {
    "modes": lambda: state_of([], 8193),
    "photons": lambda: alone(ops.Fock(100_001)),
    "photons in a pattern": lambda: alone(ops.Fock(1)).fock_prob([10**9]),
    "levels of a ket": lambda: alone(ops.Ket(np.ones(2000) / 2000**0.5)),
    "levels behind a Kerr gate": lambda: state_of(
        [(ops.Coherent(100), [0]), (ops.Kgate(1), [0]), (ops.Dgate(1), [0])]
    ).dm(),
    "levels of a GKP state": lambda: alone(ops.GKP(epsilon=1e-3)),
    "levels of a matrix": lambda: matrix(0, np.ones((1100, 1100))),
    "block": lambda: state_of(
        [(ops.Ket(np.diag(np.ones(2048)).reshape((2,) * 22) / 2048**0.5), range(22))]
    ),
    "table": lambda: many().all_fock_probs(),
    "ket": lambda: many().ket(),
    "density matrix": lambda: many().reduced_dm(range(4)),
    "cutoff": lambda: many().marginal_probs([0], 10**12),
    "bins": lambda: many().grouped_probs([1] * 200, 10**12),
    "grid": lambda: many().wigner(0, np.zeros(10**5), np.zeros(10**5)),
    "samples": lambda: many().marginal_prob(dict.fromkeys(range(20), 0), epsilon=1e-7),
    "terms": lambda: many().marginal_prob(dict.fromkeys(range(20), 0), method="exact"),
    "clicks": lambda: many().click_prob(dict.fromkeys(range(40), True)),
    "terms of an observable": lambda: sum(map(x, range(600))) ** 2,
    "degree": lambda: many().expectation(np.prod([number(mode) for mode in range(40)])),
    "threshold": lambda: many().heavy_outcomes(1e-9),
    "shots": lambda: run([(ops.MeasureFock(), range(10))], shots=10**9),
    "homodyne": lambda: run(
        [*through([1] * 20, haar(20)), *((ops.MeasureX, [m]) for m in range(20))]
    ),
    "matrix": lambda: sf_additive.permanent(np.ones((1, 5000)), [5000]),
    "repetitions": lambda: sf_additive.permanent([[1]], [10**9], [10**9]),
    "exact permanent": lambda: sf_additive.permanent(haar(60), method="exact"),
    "quanta": lambda: sf_additive.vibronic_spectrum(
        [1] * 20, [1] * 20, np.eye(20), [1] * 20, initial=[1] * 20
    ),
}

if __name__ == "__main__":
    resource.setrlimit(resource.RLIMIT_DATA, (3 * 2**30,) * 2)
    resource.setrlimit(resource.RLIMIT_CPU, (240, 240))
    for name, attempt in ATTEMPTS.items():
        with following(None):
            try:
                attempt()
            except (sf_additive.BudgetExceededError, sf_additive.UnsupportedError):
                print(f"{name}: refused", flush=True)
