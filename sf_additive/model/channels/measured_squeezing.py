"""One shot of measurement-based squeezing, with ancillae in the vacuum.

The gate mixes the light with a squeezed ancilla at cos θ = e^(−r), reads that ancilla's p, and
shifts the light by the outcome. Given the outcome, this is a weak measurement of p, of strength
tan θ·e^(−r_anc), and then the squeezer. So the better the ancilla, the fewer photons it takes here.
A lossy detector adds noise to the outcome, and the shift passes the same noise on to the light.
"""

import cmath
import math

import numpy as np

from sf_additive.model import gates
from sf_additive.model.channels import matrices

# An ancilla squeezed by more leaves no trace in double precision.
_PERFECT = 300.0


def single_shot(
    modes: tuple[int, ...], zeta: complex, ancilla: float, efficiency: float
) -> tuple[list[gates.Gate], float]:
    """The gates, and the factor that makes the p of the second mode the ancilla's outcome.

    `modes` are the light and two new ones, of which the last only serves a lossy detector.
    """
    r, ancilla = abs(zeta), min(ancilla, _PERFECT)
    tangent, noise = math.sqrt(math.expm1(2 * r)), math.sqrt(1 / efficiency - 1)
    width = math.exp(ancilla - r)  # Of the ancilla's own part of the outcome.
    steps = _shear(modes[:2], tangent * math.exp(-ancilla))
    steps += [gates.Squeeze(modes[0], r)] if r else []
    if noise:
        cos, sin = np.array([width, noise]) / math.hypot(width, noise)
        steps += _shear((modes[2], modes[0]), tangent * noise)
        steps.append(gates.Passive(modes[1:], np.array([[cos, sin], [-sin, cos]], complex)))
    if angle := cmath.phase(zeta) / 2:
        steps = [gates.Rotate(modes[0], -angle), *steps, gates.Rotate(modes[0], angle)]
    return steps, -math.sqrt(efficiency) * math.hypot(width, noise)


def _shear(modes: tuple[int, ...], strength: float) -> list[gates.Gate]:
    """Add the p of the first mode to that of the second, `strength` times."""
    matrix = np.eye(4)
    matrix[3, 1], matrix[0, 2] = strength, -strength
    return matrices.gaussian_unitary(modes, matrix, "MSgate") if strength else []
