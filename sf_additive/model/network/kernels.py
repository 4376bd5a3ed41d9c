"""Kernels that carry quadratures and moments through a list of 4×4 matrices."""

import numpy as np

from additive_core.jit import kernel

# For some gates: their pairs of modes, their matrices, their `keeps`, and perhaps the rows kept.
Gates = tuple[np.ndarray, ...]


@kernel()
def _mix(rows: np.ndarray, i: int, j: int, g: np.ndarray) -> None:
    """Apply a 4×4 matrix to the rows of the modes i and j."""
    a, b, c, d = rows[2 * i], rows[2 * i + 1], rows[2 * j], rows[2 * j + 1]
    g00, g01, g02, g03 = g[0, 0], g[0, 1], g[0, 2], g[0, 3]
    g10, g11, g12, g13 = g[1, 0], g[1, 1], g[1, 2], g[1, 3]
    g20, g21, g22, g23 = g[2, 0], g[2, 1], g[2, 2], g[2, 3]
    g30, g31, g32, g33 = g[3, 0], g[3, 1], g[3, 2], g[3, 3]
    for k in range(a.size):
        w, x, y, z = a[k], b[k], c[k], d[k]
        a[k] = g00 * w + g01 * x + g02 * y + g03 * z
        b[k] = g10 * w + g11 * x + g12 * y + g13 * z
        c[k] = g20 * w + g21 * x + g22 * y + g23 * z
        d[k] = g30 * w + g31 * x + g32 * y + g33 * z


@kernel()
def backward(light: np.ndarray, gates: Gates) -> None:
    """Carry the quadratures that are read towards the inputs."""
    pairs, matrices, keeps, kept = gates
    for g in range(len(pairs) - 1, -1, -1):
        if keeps[g] >= 0:
            for a in range(4):
                for k in range(light.shape[1]):
                    kept[keeps[g], a, k] = light[2 * pairs[g, a // 2] + a % 2, k]
        _mix(light, pairs[g, 0], pairs[g, 1], matrices[g].T)


@kernel(fastmath={"contract", "reassoc"})
def forward(
    light: np.ndarray, slopes: np.ndarray, gates: Gates, added: np.ndarray, around: np.ndarray
) -> None:
    """Undo `backward`, carry the slopes of the taps along, and write those by each G `around`."""
    pairs, matrices, keeps, kept = gates
    for g in range(len(pairs)):
        i, j, keep = pairs[g, 0], pairs[g, 1], keeps[g]
        if keep < 0:
            _mix(light, i, j, matrices[g])
        w, x, y, z = slopes[2 * i], slopes[2 * i + 1], slopes[2 * j], slopes[2 * j + 1]
        for a in range(4):
            row = light[2 * pairs[g, a // 2] + a % 2]
            if keep >= 0:
                for k in range(row.size):
                    row[k] = kept[keep, a, k]
            p = q = r = s = 0.0
            for k in range(row.size):
                at = row[k]
                p, q, r, s = p + at * w[k], q + at * x[k], r + at * y[k], s + at * z[k]
            own = around[g, 4 * a :]
            own[0], own[1], own[2], own[3] = p, q, r, s
        _mix(slopes, i, j, matrices[g])
        if 0 <= keep < len(added):
            for a in range(4):
                for k in range(slopes.shape[1]):
                    slopes[2 * pairs[g, a // 2] + a % 2, k] += added[keep, a, k]


@kernel()
def spread(moments: np.ndarray, gates: Gates, added: np.ndarray, local: np.ndarray) -> None:
    """Apply the gates to a covariance whose last column is the mean, and note their own rows."""
    pairs, matrices, keeps = gates
    for g in range(len(pairs)):
        i, j, keep = pairs[g, 0], pairs[g, 1], keeps[g]
        _mix(moments, i, j, matrices[g])
        _mix(moments.T, i, j, matrices[g])
        at = 2 * i, 2 * i + 1, 2 * j, 2 * j + 1, len(moments)
        for a in range(4):
            for b in range(5):
                if 0 <= keep < len(added):
                    moments[at[a], at[b]] += added[keep, a, b]
                local[g, a, b] = moments[at[a], at[b]]
