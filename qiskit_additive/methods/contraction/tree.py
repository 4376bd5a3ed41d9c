"""Trees over the leaves of a network, and the boundary of each subtree.

The *boundary* is the intersection of the span of the forms inside with the span of those outside.
Each form of a leaf has a *syndrome*: the relations among all forms that it takes part in. A change
of the values inside is unseen from outside exactly if its syndromes add up to 0, so the boundary of
a node follows from those of its two children.
"""

import dataclasses
import itertools
from collections.abc import Sequence

import numpy as np

from additive_core.jit import kernel
from qiskit_additive.model.bits import fill_hashes
from qiskit_additive.model.forms import Span, transposed

# A tree is given up at a boundary of more dimensions.
MAX_WIDTH = 96
WORD = 64


@dataclasses.dataclass(frozen=True)
class Tree:
    """Nodes below `leaves` are leaves, and the last is the root.

    Attributes:
        children: Two for each node but the leaves.
        widths: The dimension of each boundary.
        ranks: The dimension of the span of the two children's boundaries, or of a leaf's forms.
        spaces: A basis of each boundary, in a random linear image of one word.
        moves: A basis of the values that those forms can have together: index bits of the wider
            child, followed by those of the other. Move k flips bit k of the node's own index, and
            those from the node's width on flip none.
    """

    children: np.ndarray
    widths: np.ndarray
    ranks: np.ndarray
    spaces: np.ndarray
    moves: np.ndarray

    @property
    def leaves(self) -> int:
        return (len(self.children) + 1) // 2


class Relations:
    """The forms of the leaves modulo the `fixed` ones, with their syndromes, as rows of words."""

    def __init__(self, bases: Sequence[Sequence[int]], fixed: Sequence[int] = ()) -> None:
        quotient = Span(fixed)
        forms = [quotient.reduce(form)[0] for form in itertools.chain(*bases)]
        relations = Span(forms).relations
        self._forms, self._syndromes = _rows(forms), _rows(transposed(relations, len(forms)))
        self._starts = np.cumsum([0, *map(len, bases)])
        images = np.random.SFC64(0).random_raw(WORD * self._forms.shape[1])
        fill_hashes(self._forms.view(np.int64), images.view(np.int64))

    def tree(self, children: np.ndarray) -> Tree:
        """Its boundaries. Those after the first that is wider than `MAX_WIDTH` are left as 0."""
        return self._climb(children, bottom_up(children))[0]

    def forms(self, children: np.ndarray, node: int) -> list[int]:
        """The basis of one boundary, of which `Tree.spaces` has the image."""
        order = bottom_up(children)
        rows = self._climb(children, order[: order.tolist().index(node) + 1])[1]
        return [int.from_bytes(row[:-1].astype("<u8").tobytes(), "little") for row in rows]

    def _climb(self, children: np.ndarray, order: np.ndarray) -> tuple[Tree, np.ndarray]:
        forms, nodes = self._forms.copy(), len(children)
        sizes, bases = np.zeros((2, nodes), np.int64), np.zeros((2, nodes, WORD), np.uint64)
        last = _climb(forms, self._syndromes.copy(), self._starts, children, order, sizes, bases)
        return Tree(children, *sizes, *bases), forms[last]


def bottom_up(children: np.ndarray) -> np.ndarray:
    """The nodes, each right after those below it."""
    pairs, order, waiting = children.tolist(), [], [len(children) - 1]
    while waiting:
        order.append(node := waiting.pop())
        if 2 * node > len(pairs):
            waiting += pairs[node]
    return np.array(order[::-1])


def _rows(numbers: list[int]) -> np.ndarray:
    """With a spare word at the end of each."""
    words = max(numbers, default=0).bit_length() // WORD + 2
    data = b"".join([number.to_bytes(8 * words, "little") for number in numbers])
    return np.frombuffer(data, "<u8").astype(np.uint64).reshape(-1, words)


@kernel()
def _eliminate(keys: np.ndarray, duals: np.ndarray, rows: np.ndarray, start: int, stop: int) -> int:
    """Gaussian elimination on some words of some `rows`, keeping Σ keys[i] ⊗ duals[i] as it is.

    The rows that vanish on those words move to the end. Returns the number of the others.
    """
    rank, count = 0, len(rows)
    while rank < count:
        pivot, w = rows[rank], start
        while w < stop and not keys[pivot, w]:
            w += 1
        if w == stop:
            count -= 1
            rows[rank], rows[count] = rows[count], pivot
            continue
        rank += 1
        for place in range(rank, count):
            row = rows[place]
            if keys[row, w] ^ keys[pivot, w] < keys[row, w]:  # It has the pivot's highest bit.
                for v in range(keys.shape[1]):
                    keys[row, v] ^= keys[pivot, v]
                for v in range(duals.shape[1]):
                    duals[pivot, v] ^= duals[row, v]
    return rank


@kernel()
def _climb(
    forms: np.ndarray,
    syndromes: np.ndarray,
    starts: np.ndarray,
    children: np.ndarray,
    order: np.ndarray,
    sizes: np.ndarray,
    bases: np.ndarray,
) -> np.ndarray:
    """Fill in the widths and ranks, and the spaces and moves. Returns the last node's rows.

    A stack holds the rows of the nodes that wait for their parent. The spare word of a syndrome
    is its move.
    """
    stack, top = np.empty(len(forms), np.int64), 0
    spare, bottom = syndromes.shape[1] - 1, 0
    zero = spare - spare  # A literal would compile the elimination once more.
    for node in order:
        if node < len(starts) - 1:
            bottom, shift = top, zero
            for row in range(starts[node], starts[node + 1]):
                stack[top], top = row, top + 1
        else:
            first, second = sizes[0, children[node, 0]], sizes[0, children[node, 1]]
            bottom, shift = top - first - second, second if first >= second else zero
        rows = stack[bottom:top]
        for i in range(len(rows)):
            syndromes[rows[i], spare] = 1 << ((i + shift) % len(rows) & WORD - 1)
        rank = _eliminate(forms, syndromes, rows, zero, forms.shape[1] - 1)
        width = _eliminate(syndromes, forms, rows[:rank], zero, spare)
        sizes[0, node], sizes[1, node], top = width, rank, bottom + width
        if width > MAX_WIDTH:
            break
        for i in range(min(rank, WORD)):
            bases[0, node, i], bases[1, node, i] = forms[rows[i], -1], syndromes[rows[i], spare]
    return stack[bottom:top]
