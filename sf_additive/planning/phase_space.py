"""An output in phase space: its Wigner function, and a few modes as a matrix on finite levels."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from additive_core.error_bound import ErrorBound
from additive_core.options import Options
from additive_core.results import Estimate, bound_of, derived
from additive_core.routes import part_of, step
from sf_additive.exact import wigner
from sf_additive.optics import fock_space
from sf_additive.optics.circuit import Circuit
from sf_additive.optics.states.tensor import MAX_CUTOFF, trim
from sf_additive.planning.output import Output
from sf_additive.planning.routes import CHOOSER
from sf_additive.planning.unproven import with_doubts
from sf_additive.queries import truncation
from sf_additive.queries.limits import (
    check_table,
)
from sf_additive.queries.wigner import PEAK, Grid, WignerTable

# An exact answer is worth a few more levels than epsilon asks for.
_FINE = 1e-9


def wigner_function(output: Output, mode: int, grid: Grid, options: Options) -> Estimate:
    """The table of one mode."""
    check_table([grid.x.size, grid.p.size])
    if output.plain([mode]) is not None:
        result = CHOOSER.answer(WignerTable.of(output.model, mode, grid), options)
        return with_doubts(result, output.circuit, [mode])
    gain = PEAK * grid.unit
    with (
        part_of(options, options.epsilon / gain * (1 - 1e-6)) as own,
        step("The Wigner function is worked out from the density matrix:"),
    ):
        source = purification(output, [mode], own, _FINE)
    psi = np.asarray(source)
    error = gain * (bound_of(source) + ErrorBound(round_off=1e-15 * len(psi) ** 2))
    result = derived(wigner.of_density_matrix(psi @ psi.conj().T, grid), error, source)
    return with_doubts(result, output.circuit, [mode])


def purification(
    output: Output, modes: Sequence[int], options: Options, fine: float = 1.0
) -> Estimate:
    """Ψ of shape (cutoffs..., rank), whose `error` bounds the trace norm of ΨΨ† − ρ.

    The state is read at the end of the channel, where its tails are bounded, and then sent through
    its last gates. Unless it is sampled, the tails cut are also below `fine`.
    """
    model, root = output.model, options.part(0, delta=options.delta / 2)
    for mode in model.counted_only.keys() & set(modes):
        raise truncation.counting_only(model.counted_only[mode])
    floor = output.herald_floor(modes, root.part(0))
    tail = options.epsilon / 8 if options.method == "sample" else min(options.epsilon / 8, fine)
    cutoffs = [model.reduced([w]).cutoff(tail**2 * float(floor) / len(modes)) for w in modes]
    if max(cutoffs) > MAX_CUTOFF:
        raise fock_space.too_bright()
    sizes = [int(cutoff) for cutoff in cutoffs]
    last = {id(gate) for mode in modes for gate in model.last_gates.get(mode, ())}
    if last:
        earlier = [gate for gate in output.circuit.gates if id(gate) not in last]
        output = dataclasses.replace(output, circuit=Circuit(output.circuit.modes, earlier))

    levels, pure = math.prod(sizes), output.of(modes).pure
    if pure is not None and len(modes) > 1 and options.method != "sample":
        gain = 3 * max(sizes) ** (len(modes) / 2)
        with part_of(root.part(1), options.epsilon / (2 * gain)) as own:
            source = pure.ket(max(sizes), own)
        psi = np.asarray(source)[..., None]
    else:
        gain = levels**1.5  # The nearest positive matrix is no farther in the Frobenius norm.
        with part_of(root.part(1), options.epsilon / (2 * gain)) as own:
            source = output.density_matrix(dict(zip(modes, sizes, strict=True)), own)
        axes = [*range(0, 2 * len(modes), 2), *range(1, 2 * len(modes), 2)]
        rho = np.asarray(source).transpose(axes).reshape(levels, levels)
        weights, vectors = np.linalg.eigh((rho + rho.conj().T) / 2)
        psi = (vectors * np.sqrt(np.maximum(weights, 0.0)))[:, ::-1].reshape(*sizes, levels)
    psi, lost = trim(psi, len(modes), tail / 8)
    for axis, mode in enumerate(modes):
        for gate in model.last_gates.get(mode, ()):
            psi, more = fock_space.apply_on_axis(gate, psi, axis)
            lost += more
    error = gain * bound_of(source) + ErrorBound(truncation=2 * tail + 3 * lost)
    with part_of(options, options.epsilon, error.total * (1 - 1e-9)):
        return derived(psi, error, floor, source)
