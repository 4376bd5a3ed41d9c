"""An output in phase space: its Wigner function."""

import numpy as np

from additive_core.error_bound import ErrorBound
from additive_core.options import Options
from additive_core.results import Estimate, bound_of, derived
from additive_core.routes import part_of, step
from sf_additive.methods.phase_space import wigner
from sf_additive.planning.output import Output
from sf_additive.planning.routes import CHOOSER
from sf_additive.planning.unproven import with_doubts
from sf_additive.queries.limits import (
    check_table,
)
from sf_additive.queries.wigner import PEAK, Grid, WignerTable

# An exact answer is worth a few more levels than epsilon asks for.
_FINE = 1e-9


def wigner_function(output: Output, mode: int, grid: Grid, options: Options) -> Estimate:
    """The table of one mode."""
    check_table([grid.x.size, grid.p.size])
    linear = output.linear([mode])
    if linear is not None and linear.plain([mode]) is not None:
        result = CHOOSER.answer(WignerTable.of(linear.model, mode, grid), options)
        return with_doubts(result, output.circuit, [mode])
    gain = PEAK * grid.unit
    with (
        part_of(options, options.epsilon / gain * (1 - 1e-6)) as own,
        step("The Wigner function is worked out from the density matrix:"),
    ):
        source = output.of([mode]).purification(own, _FINE)
    psi = np.asarray(source)
    error = gain * (bound_of(source) + ErrorBound(round_off=1e-15 * len(psi) ** 2))
    result = derived(wigner.of_density_matrix(psi @ psi.conj().T, grid), error, source)
    return with_doubts(result, output.circuit, [mode])
