"""Fock states in a passive circuit with free gates: its matrix, and one sweep back through it."""

import itertools
from collections.abc import Sequence

import numpy as np

from additive_core.jit import UNIT_ROUNDOFF, kernel
from sf_additive.model import gates
from sf_additive.model.derivatives.sources import Sources
from sf_additive.model.free_gates import Batch, FreeGate, Kind, modes_of

Step = FreeGate | gates.Rotate | gates.Loss | gates.Passive


class Mesh:
    """A list of 2×2 matrices, with fixed larger ones in between.

    A gate on one mode is paired with a spare row, which stays zero.

    Attributes:
        photons: The count in each input mode.
        is_lossless: Whether every gate is unitary at all arguments.
        error: A bound on the norm of the error of any product of its gates, as computed.
    """

    def __init__(self, sources: Sources, steps: Sequence[Step]) -> None:
        self.sources, self.photons = sources, sources.photons
        self.error, self.is_lossless = sources.error, True
        self.blocks: dict[int, list[gates.Passive]] = {}
        small: list[Step] = []
        for step in steps:
            if isinstance(step, gates.Passive | gates.Rotate):
                self.error += step.error + getattr(step, "leak", 0.0)
            if isinstance(step, gates.Passive) and not (step.is_unitary and len(step.modes) == 2):
                self.blocks.setdefault(len(small), []).append(step)
                self.error += 8 * len(step.modes) ** 2 * UNIT_ROUNDOFF
                self.is_lossless &= step.is_unitary
            else:
                small.append(step)
        self.error += 32 * (len(small) + 1) * UNIT_ROUNDOFF
        self.pairs = np.full((len(small), 2), self.photons.size)
        self.matrices = np.tile(np.eye(2, dtype=complex), (len(small), 1, 1))
        self.is_lossy = np.zeros(len(small), bool)
        for i, step in enumerate(small):
            modes = modes_of(step)
            self.pairs[i, : len(modes)] = modes
            if isinstance(step, FreeGate):
                self.is_lossy[i] = step.kind is Kind.LOSS
            elif isinstance(step, gates.Rotate):
                self.matrices[i, 0, 0] = np.exp(1j * step.angle)
            elif isinstance(step, gates.Loss):
                self.matrices[i, 0, 0], self.is_lossy[i] = step.transmission**0.5, True
            else:
                self.matrices[i] = step.matrix
        self.is_lossless &= not self.is_lossy.any()
        self.free = Batch.of(small)


class Transfer:
    """A mesh at given arguments.

    Attributes:
        columns: Of shape (modes, photons): where each photon goes. The n photons of one mode have
            equal columns, divided by √n, so that this is a contraction.
        counts: The photons of each input that has any.
        strengths: For each argument, a bound on the norm of its gate's derivative. That of a loss
            counts twice, since the lost light changes too.
        ranks: For each argument, the rank of that derivative.
    """

    def __init__(self, mesh: Mesh, arguments: np.ndarray) -> None:
        self.mesh = mesh
        size = arguments.size + 1  # Fixed arguments write to the last entry, which is dropped.
        strengths, ranks = np.zeros(size), np.ones(size)
        self._matrices = mesh.matrices.copy()
        derivatives, gate_of = np.zeros((size, 2, 2), complex), np.zeros(size, np.intp)
        for batch in mesh.free:
            kind, positions, slots = batch.kind, batch.positions, batch.slots
            both = batch.passive(arguments)
            self._matrices[positions], derivatives[slots] = both[0], both[1:]
            gate_of[slots] = positions
            ranks[slots] = 2 if kind is Kind.BEAMSPLITTER else 1
            norms = np.linalg.norm(both[1:], axis=(2, 3)) / np.sqrt(ranks[slots])
            strengths[slots] = 2 * norms if kind is Kind.LOSS else norms
        self.strengths, self.ranks = strengths[:-1], ranks[:-1]
        self._derivatives, self._gate_of = derivatives[:-1], gate_of[:-1]

        self.counts = mesh.photons[mesh.photons > 0]
        self._firsts = np.cumsum(self.counts) - self.counts
        owners = np.repeat(np.arange(mesh.photons.size), mesh.photons)
        light = np.zeros((mesh.photons.size + 1, owners.size), complex)
        light[owners, np.arange(owners.size)] = mesh.photons[owners] ** -0.5
        # A unitary gate is undone on the way back. What enters any other is kept.
        self._kept: list[list[np.ndarray]] = []
        cuts = sorted({0, *mesh.blocks, len(mesh.pairs)})
        self._spans = [slice(*ends) for ends in itertools.pairwise([*cuts, cuts[-1]])]
        for span in self._spans:
            kept = []
            for block in mesh.blocks.get(span.start, ()):
                kept.append(light[list(block.modes)])
                light[list(block.modes)] = block.matrix @ kept[-1]
            self._kept.append([*kept, _forward(light, *self._gates(span))])
        self._light, self.columns = light, light[:-1]

    def rows(self, modes: np.ndarray) -> np.ndarray:
        """The rows of the transfer matrix for these modes, with one entry for each of `counts`."""
        return np.asarray(self.columns[:, self._firsts][modes] * np.sqrt(self.counts))

    def by_columns(self, by_rows: np.ndarray) -> np.ndarray:
        """Derivatives by `rows` as derivatives by those rows of `columns`."""
        slopes = np.zeros((*by_rows.shape[:-1], self.columns.shape[1]), complex)
        slopes[..., self._firsts] = by_rows * np.sqrt(self.counts)
        return slopes

    def pull_back(self, slopes: np.ndarray) -> np.ndarray:
        """For each matrix S of `slopes`, the derivative of Re Σ S ∘ `columns` by each argument."""
        out = np.zeros((len(slopes), self.strengths.size))
        if not self.mesh.free:
            return out
        around = np.empty_like(self._matrices)
        for row, slope in zip(out, slopes, strict=True):
            light, back = self._light.copy(), np.zeros_like(self._light)
            back[:-1] = slope
            for span, kept in zip(self._spans[::-1], self._kept[::-1], strict=True):
                _backward(light, back, *self._gates(span), kept[-1], around[span])
                blocks = self.mesh.blocks.get(span.start, [])
                for block, entered in zip(blocks[::-1], kept[-2::-1], strict=True):
                    modes = list(block.modes)
                    light[modes], back[modes] = entered, block.matrix.T @ back[modes]
            row[:] = np.einsum("sab,sab->s", around[self._gate_of], self._derivatives).real
        return out

    def _gates(self, span: slice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.mesh.pairs[span], self._matrices[span], self.mesh.is_lossy[span]


def real_sums(values: np.ndarray, plain: np.ndarray, conjugate: np.ndarray) -> np.ndarray:
    """*Sums*, from complex values and their derivatives by the columns and by their conjugates.

    Sums have a row for each real part, and then one for each imaginary part. A row holds the value
    and then a flat matrix S, such that the value moves by Re Σ S ∘ d(`Transfer.columns`).
    """
    slopes = np.concatenate([conjugate.conj() + plain, 1j * (conjugate.conj() - plain)])
    return np.column_stack([np.append(values.real, values.imag), slopes.reshape(len(slopes), -1)])


@kernel()
def _forward(
    light: np.ndarray, pairs: np.ndarray, matrices: np.ndarray, is_lossy: np.ndarray
) -> np.ndarray:
    """Apply the gates to the rows of `light`, and give the rows that entered the lossy ones."""
    lossy = 0
    for g in range(len(pairs)):
        lossy += is_lossy[g]
    kept, lossy = np.empty((lossy, light.shape[1]), np.complex128), 0
    for g in range(len(pairs)):
        top, low = light[pairs[g, 0]], light[pairs[g, 1]]
        a, b, c, d = matrices[g, 0, 0], matrices[g, 0, 1], matrices[g, 1, 0], matrices[g, 1, 1]
        if is_lossy[g]:
            for j in range(top.size):
                kept[lossy, j] = top[j]
            lossy += 1
        for j in range(top.size):
            top[j], low[j] = a * top[j] + b * low[j], c * top[j] + d * low[j]
    return kept


@kernel()
def _backward(
    light: np.ndarray,
    back: np.ndarray,
    pairs: np.ndarray,
    matrices: np.ndarray,
    is_lossy: np.ndarray,
    kept: np.ndarray,
    around: np.ndarray,
) -> None:
    """Undo `_forward`, carry the slopes `back` along, and write those of each gate `around`."""
    lossy = len(kept)
    for g in range(len(pairs) - 1, -1, -1):
        top, low = light[pairs[g, 0]], light[pairs[g, 1]]
        over, under = back[pairs[g, 0]], back[pairs[g, 1]]
        a, b, c, d = matrices[g, 0, 0], matrices[g, 0, 1], matrices[g, 1, 0], matrices[g, 1, 1]
        lossy -= is_lossy[g]
        e00 = e01 = e10 = e11 = 0j
        for j in range(top.size):
            x = a.conjugate() * top[j] + c.conjugate() * low[j]
            y = b.conjugate() * top[j] + d.conjugate() * low[j]
            if is_lossy[g]:
                x = kept[lossy, j]
            p, q = over[j], under[j]
            e00, e01, e10, e11 = e00 + p * x, e01 + p * y, e10 + q * x, e11 + q * y
            top[j], low[j], over[j], under[j] = x, y, a * p + c * q, b * p + d * q
        around[g, 0, 0], around[g, 0, 1], around[g, 1, 0], around[g, 1, 1] = e00, e01, e10, e11
