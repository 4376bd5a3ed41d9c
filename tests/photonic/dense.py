"""A ket on a box of Fock levels, from matrix exponentials alone. Loss and heat take new modes."""

import math

import numpy as np
from scipy.linalg import expm

from tests.photonic.helpers import ops


def dense_ket(steps, modes, cutoff):
    """One axis for each mode, and then those of the environment."""
    a, one = np.diag(np.sqrt(np.arange(1.0, cutoff)), 1), np.eye(cutoff)
    n, left, right = a.T @ a, np.kron(a, one), np.kron(one, a)
    ket = np.zeros((cutoff,) * modes, complex)
    ket[(0,) * modes] = 1

    def apply(matrix, targets):
        nonlocal ket
        moved = np.moveaxis(ket, targets, range(len(targets)))
        moved = (matrix @ moved.reshape(len(matrix), -1)).reshape(moved.shape)
        ket = np.moveaxis(moved, range(len(targets)), targets)

    def turn(generator, targets):
        apply(expm(generator - generator.conj().T), targets)

    def new_mode():
        nonlocal ket
        ket = ket[..., None] * one[0]
        return ket.ndim - 1

    def heat(mode, photons):
        turn(math.asinh(photons**0.5) * left @ right, [mode, new_mode()])

    for op, targets in steps:
        p, targets = op.p, list(targets)
        match op:
            case ops.Fock():
                apply(np.roll(one, p[0], 0), targets)
            case ops.Coherent() | ops.Dgate():
                turn(p[0] * np.exp(1j * p[1]) * a.T, targets)
            case ops.Squeezed() | ops.Sgate():
                turn(p[0] * np.exp(-1j * p[1]) * a @ a / 2, targets)
            case ops.Rgate() | ops.Kgate():
                turn(0.5j * p[0] * (n @ n if isinstance(op, ops.Kgate) else n), targets)
            case ops.CKgate():
                turn(0.5j * p[0] * np.kron(n, n), targets)
            case ops.BSgate():
                turn(p[0] * np.exp(1j * p[1]) * left @ right.T, targets)
            case ops.Thermal():
                heat(targets[0], p[0])
            case ops.LossChannel() | ops.ThermalLossChannel():
                bath = new_mode()
                if len(p) > 1:
                    heat(bath, p[1])
                turn(math.acos(p[0] ** 0.5) * left @ right.T, [targets[0], bath])
            case _:
                raise NotImplementedError(op)
    return ket


def chances(ket, modes):
    """The table of the counts of `modes`, which are in rising order."""
    return np.sum(np.abs(ket) ** 2, axis=tuple(set(range(ket.ndim)) - set(modes)))
