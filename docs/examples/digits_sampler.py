"""Train a boson sampler of 20 photons in 64 modes on 8×8 digits, without ever sampling it.

A pixel is the parity of its mode's photon count. It needs scikit-learn for the data.

Usage: python docs/examples/digits_sampler.py [picture.png] [--small]
"""

import sys

import sf_additive
import matplotlib.pyplot as plt
import numpy as np
import strawberryfields as sf
from sklearn.datasets import load_digits
from strawberryfields import ops

MODES, PHOTONS, RATE = 64, 20, 0.03
LAYERS, STEPS, SAMPLES = (4, 25, 2048) if "--small" in sys.argv else (24, 500, 8192)

rng, digits = np.random.default_rng(1), load_digits()
images = digits.data[digits.target == 3] > 8

# Layers of beamsplitters join neighbouring pixels, along the rows and the columns in turn.
grid = np.arange(MODES).reshape(8, 8)
prog = sf.Program(MODES)
with prog.context as q:
    for mode in rng.choice(MODES, PHOTONS, replace=False):
        ops.Fock(1) | q[mode]
    for layer in range(LAYERS):
        lines = np.roll(grid.T if layer % 2 else grid, layer // 2 % 2, axis=1)
        for a, b in lines.reshape(-1, 2):
            ops.BSgate(*prog.params(f"theta_{layer}_{a}", f"phi_{layer}_{a}")) | (q[a], q[b])

loss = sf_additive.mmd_loss(prog, images, bandwidth=[2, 4], samples=SAMPLES, seed=rng)
x = start = rng.normal(0, 0.3, len(loss.names))
curve, mean, square = [], 0.0, 0.0
for step in range(1, STEPS + 1):  # Adam, with a falling rate.
    value, gradient = loss(x)
    curve.append(value)
    mean, square = 0.9 * mean + 0.1 * gradient, 0.99 * square + 0.01 * gradient**2
    direction = mean / (1 - 0.9**step) / (np.sqrt(square / (1 - 0.99**step)) + 1e-8)
    x = x - RATE * (1.05 - step / STEPS) * direction
before, after = (loss(at, samples=64 * SAMPLES)[0] for at in (start, x))  # A step's own is noisy.
print(f"With {x.size} angles, MMD² fell from {before:.3f} to {after:.3f}")


pixels = sf_additive.differentiate(
    prog,
    lambda state: [(1 - state.parity_expectation(mode)) / 2 for mode in range(MODES)],
    samples=16 * SAMPLES,
    seed=rng,
)
figure, axes = plt.subplots(1, 4, figsize=(11, 3), width_ratios=[2, 1, 1, 1], layout="constrained")
axes[0].semilogy(curve)
axes[0].set(title="Learning curve", xlabel="Step", ylabel="MMD²")
shown = {"Before": pixels(start)[0], "After": pixels(x)[0], "Data": images.mean(axis=0)}
for axis, (title, chances) in zip(axes[1:], shown.items(), strict=True):
    axis.imshow(np.reshape(chances, (8, 8)), cmap="gray_r", vmin=0, vmax=1)
    axis.set(title=f"{title}: mean pixels", xticks=[], yticks=[])
paths = [argument for argument in sys.argv[1:] if argument != "--small"]
plt.savefig(paths[0]) if paths else plt.show()
