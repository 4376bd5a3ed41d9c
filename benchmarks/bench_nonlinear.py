"""Kerr gates between beamsplitters, from the program to its probabilities."""

import numpy as np
import piquasso

from benchmarks.harness import best_time, ratio_row
from tests.photonic.helpers import ops, state_of, state_on_fock
from tests.photonic.methods.test_fock import bose_hubbard


def rows():
    yield against_fock(4)
    yield against_piquasso(8)


def against_fock(size):
    steps, cutoff = bose_hubbard(size, size), size + 1
    peer, theirs = best_time(lambda: state_on_fock(steps, size, cutoff).all_fock_probs(), 2)
    ours, table = best_time(lambda: state_of(steps).all_fock_probs(cutoff=cutoff, method="exact"))
    agrees = np.abs(table - theirs).max() <= table.error + 1e-12
    name = f"Bose–Hubbard chain, {size} photons in {size} modes, all probabilities"
    return ratio_row(name, ours, "`fock`", peer, 100, agrees)


def against_piquasso(size):
    steps = bose_hubbard(size, size)

    def by_piquasso():
        instructions = [piquasso.NumberState([1] * size)]
        for op, modes in steps[size:]:
            kind = piquasso.Kerr if isinstance(op, ops.Kgate) else piquasso.Beamsplitter
            instructions.append(kind(*op.p).on_modes(*modes))
        simulator = piquasso.PureFockSimulator(d=size, config=piquasso.Config(cutoff=size + 1))
        state = simulator.execute(piquasso.Program(instructions)).state
        return state.get_particle_detection_probability([1] * size)

    peer, theirs = best_time(by_piquasso, 3)
    ours, chance = best_time(lambda: state_of(steps).fock_prob([1] * size, method="exact"))
    agrees = abs(chance - theirs) <= chance.error + 1e-12
    name = f"Bose–Hubbard chain, {size} photons in {size} modes, one probability"
    return ratio_row(name, ours, "Piquasso", peer, 30, agrees)
