"""An output in phase space: its Wigner function, and a few wires as a matrix on finite levels."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from additive_core.options import Options
from additive_core.results import derived
from sf_additive.estimators import truncation, wigner
from sf_additive.estimators.output import Output
from sf_additive.estimators.route import check_table, part_of
from sf_additive.estimators.unproven import with_doubts
from sf_additive.optics import fock_space
from sf_additive.optics.circuit import Circuit
from sf_additive.optics.states.tensor import MAX_CUTOFF, trim

# An exact answer is worth a few more levels than epsilon asks for.
_FINE = 1e-9


def wigner_function(output: Output, wire: int, grid: wigner.Grid, options: Options) -> Any:
    """The table of one wire."""
    check_table([grid.x.size, grid.p.size])
    if output.plain([wire]) is not None:
        routes = wigner.wigner_routes(output.model, wire, grid, options.epsilon)
        return with_doubts(routes.run(options), output.circuit, [wire])
    gain = wigner.PEAK * grid.unit
    with part_of(options, options.epsilon / gain * (1 - 1e-6)) as own:
        psi = purification(output, [wire], own, _FINE)
    table = wigner.of_density_matrix(psi @ psi.conj().T, grid)
    result = derived(table, gain * (psi.error + 1e-15 * len(psi) ** 2), psi)
    return with_doubts(result, output.circuit, [wire])


def purification(output: Output, wires: Sequence[int], options: Options, fine: float = 1.0) -> Any:
    """Ψ of shape (cutoffs..., rank), whose `error` bounds the trace norm of ΨΨ† − ρ.

    The state is read at the end of the channel, where its tails are bounded, and then sent through
    its last gates. Unless it is sampled, the tails cut are also below `fine`.
    """
    model, root = output.model, options.part(0, delta=options.delta / 2)
    for wire in model.counted_only.keys() & set(wires):
        raise truncation.counting_only(model.counted_only[wire])
    floor = output.herald_floor(wires, root.part(0))
    tail = options.epsilon / 8 if options.method == "sample" else min(options.epsilon / 8, fine)
    cutoffs = [model.reduced([w]).cutoff(tail**2 * floor / len(wires)) for w in wires]
    if max(cutoffs) > MAX_CUTOFF:
        raise fock_space.too_bright()
    sizes = [int(cutoff) for cutoff in cutoffs]
    last = {id(gate) for wire in wires for gate in model.last_gates.get(wire, ())}
    if last:
        earlier = [gate for gate in output.circuit.gates if id(gate) not in last]
        output = dataclasses.replace(output, circuit=Circuit(output.circuit.wires, earlier))

    levels, pure = math.prod(sizes), output.of(wires).pure
    if pure is not None and len(wires) > 1 and options.method != "sample":
        gain = 3 * max(sizes) ** (len(wires) / 2)
        with part_of(root.part(1), options.epsilon / (2 * gain)) as own:
            source = pure.ket(max(sizes), own)
        psi = np.asarray(source)[..., None]
    else:
        gain = levels**1.5  # The nearest positive matrix is no farther in the Frobenius norm.
        with part_of(root.part(1), options.epsilon / (2 * gain)) as own:
            source = output.density_matrix(dict(zip(wires, sizes, strict=True)), own)
        axes = [*range(0, 2 * len(wires), 2), *range(1, 2 * len(wires), 2)]
        rho = source.transpose(axes).reshape(levels, levels)
        weights, vectors = np.linalg.eigh((rho + rho.conj().T) / 2)
        psi = (vectors * np.sqrt(np.maximum(weights, 0.0)))[:, ::-1].reshape(*sizes, levels)
    psi, lost = trim(psi, len(wires), tail / 8)
    for axis, wire in enumerate(wires):
        for gate in model.last_gates.get(wire, ()):
            psi, more = fock_space.apply_on_axis(gate, psi, axis)
            lost += more
    error = gain * source.error + 2 * tail + 3 * lost
    with part_of(options, options.epsilon, error * (1 - 1e-9)):
        return derived(psi, error, floor, source)
