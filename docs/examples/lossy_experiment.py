"""Check a lossy boson sampler of 20 photons in 60 modes from its file of samples.

The file is simulated, and compared with the true model and with one that claims identical photons.
Usage: python docs/examples/lossy_experiment.py [picture.png]
"""

import sys
import tempfile
from pathlib import Path

from sf_additive import NoiseModel, compare_samples
import matplotlib.pyplot as plt
import numpy as np
import strawberryfields as sf
from scipy.stats import unitary_group
from strawberryfields import ops

MODES, PHOTONS, SHOTS = 60, 20, 10_000
prog = sf.Program(MODES)
with prog.context as q:
    for mode in range(PHOTONS):
        ops.Fock(1) | q[mode]
    ops.Interferometer(unitary_group.rvs(MODES, random_state=1)) | q
readout = sf.Program(prog)
with readout.context as q:
    ops.MeasureFock() | q


def engine(indistinguishability):
    noise = NoiseModel(indistinguishability=indistinguishability, g2=0.01, transmittance=0.5)
    return sf.Engine("additive", backend_options={"noise_model": noise, "seed": 1})


_, axes = plt.subplots(2, figsize=(8, 6.5), layout="constrained")
with tempfile.TemporaryDirectory() as folder:
    path = Path(folder) / "shots.csv"
    shots = engine(0.7).run([prog, readout], shots=SHOTS).samples
    np.savetxt(path, shots, "%d", ",", header=",".join(f"detector {k}" for k in range(MODES)))

    for claim, ax in zip((0.7, 1.0), axes, strict=True):
        report = compare_samples(engine(claim).run(prog).state, path, seconds=0.5)
        print(f"Indistinguishability {claim}:\n{report}\n")
        ax = report.plot(ax)
        ax.set_title(f"Indistinguishability {claim}. {ax.get_title()}", fontsize="small")
plt.savefig(sys.argv[1]) if sys.argv[1:] else plt.show()
