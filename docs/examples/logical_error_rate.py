"""A protocol's logical error rate against the physical one, far below what plain shots reach.

Usage: python docs/examples/logical_error_rate.py [picture.png [protocol.stim]]

The protocol is 15-to-1 distillation with faulty T gates, or the file with every error probability
replaced by the physical rate.
"""

import re
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from qiskit_additive import logical_error_rate

SHOTS = 1e9
NOISE = re.compile(r"(?m)^(\s*(?:[XYZ]_ERROR|DEPOLARIZE[12]|M[A-Z]*))\([^)]*\)")


def distillation():
    """Fifteen T gates on the parities of qubit 0 with four check qubits make one T† on qubit 0."""
    lines = ["RX 0 1 2 3 4"]
    for subset in range(1, 16):
        parity = "CX " + " ".join(f"{q + 1} 0" for q in range(4) if subset >> q & 1)
        lines += [parity, "T 0", "Z_ERROR(0.001) 0", parity]
    lines += ["T 0", "MX 0 1 2 3 4", *(f"DETECTOR rec[-{i}]" for i in range(1, 5))]
    return "\n".join([*lines, "OBSERVABLE_INCLUDE(0) rec[-5]"])


text = Path(sys.argv[2]).read_text() if sys.argv[2:] else distillation()
physical = np.logspace(-1.5, -4, 11)
results = [logical_error_rate(NOISE.sub(rf"\1({p})", text), precision=0) for p in physical]
for p, result in zip(physical, results, strict=True):
    print(f"p = {p:.1e}: acceptance {result.acceptance:.6f}, rate {result.rate!r}")

_, ax = plt.subplots(figsize=(6, 4), layout="constrained")
rates = [result.rate for result in results]
ax.errorbar(physical, rates, [r.error for r in rates], fmt=".-", label="exact, with its error bar")
# A hundred failures give a rate to 10%.
reach = [100 / (SHOTS * result.acceptance) for result in results]
ax.fill_between(physical, reach, min(rates) / 3, color="0.9", label="beyond 10% from 10⁹ shots")
ax.set(xscale="log", yscale="log", xlabel="Physical error rate", ylabel="Logical error rate")
ax.set_title(Path(sys.argv[2]).stem if sys.argv[2:] else "15-to-1 distillation")
ax.legend(loc="upper left")
plt.savefig(sys.argv[1]) if sys.argv[1:] else plt.show()
