"""Tell two rings apart with a fidelity kernel of 30 photons in 60 modes. It needs scikit-learn.

Usage: python docs/examples/kernel_classifier.py [picture.png] [--small]
"""

import sys

import sf_additive
import matplotlib.pyplot as plt
import numpy as np
import strawberryfields as sf
from scipy.stats import unitary_group
from sklearn.svm import SVC
from strawberryfields import ops

PHOTONS, TRAINING, HELD_OUT = (6, 16, 10) if "--small" in sys.argv else (30, 60, 40)
MODES = 2 * PHOTONS
rng = np.random.default_rng(1)

labels = np.resize([1, -1], TRAINING + HELD_OUT)
angles = rng.uniform(0, 2 * np.pi, labels.size)
radii = 1 + labels / 2 + 0.2 * rng.normal(size=labels.size)
points = radii[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])

prog = sf.Program(MODES)
x, y = prog.params("x", "y")
with prog.context as q:
    for mode in range(PHOTONS):
        ops.Fock(1) | q[mode]
    ops.Interferometer(unitary_group.rvs(MODES, random_state=1)) | q
    for mode, (a, b) in enumerate(0.8 / PHOTONS**0.5 * rng.normal(size=(MODES, 2))):
        ops.Rgate(a * x + b * y) | q[mode]

known, unknown = points[:TRAINING], points[TRAINING:]
gram = sf_additive.kernel_matrix(prog, known, epsilon=0.02, seed=1)
cross = sf_additive.kernel_matrix(prog, unknown, known, epsilon=0.02, seed=2)

sizes, right = range(4, TRAINING + 1, 4), []
for size in sizes:
    machine = SVC(kernel="precomputed", C=10).fit(gram[:size, :size], labels[:size])
    guesses = machine.predict(cross[:, :size])
    right.append(np.sum(guesses == labels[TRAINING:]))
print(f"{right[-1]} of {HELD_OUT} held-out points are right. All entries: ± {gram.error:.2g}")

figure, (left, middle, last) = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
order = np.lexsort((angles[:TRAINING], labels[:TRAINING]))
figure.colorbar(left.imshow(gram[np.ix_(order, order)], vmin=0, vmax=1))
left.set(title="Gram matrix, by class and angle", xlabel="Point", ylabel="Point")
middle.plot(sizes, np.divide(right, HELD_OUT), marker="o")
middle.set(title="Learning curve", xlabel="Training points", ylabel="Held-out accuracy")
last.scatter(*known.T, c=labels[:TRAINING], cmap="coolwarm", label="training")
last.scatter(*unknown.T, c=guesses, cmap="coolwarm", marker="x", label="predicted")
last.set(aspect="equal", title="Classes", xlabel="x", ylabel="y")
last.legend()
paths = [argument for argument in sys.argv[1:] if argument != "--small"]
plt.savefig(paths[0]) if paths else plt.show()
