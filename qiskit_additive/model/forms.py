"""Linear algebra over GF(2). A *form* is a sum of bits, held as the int that has those bits set."""

import itertools
from collections.abc import Iterable, Iterator


class Span:
    """The span of some forms, as rows with different highest bits.

    Each row carries a *tag*, which is added up along with it. So tags tell which sum of the
    inserted forms a form is. Without `tags`, form k gets bit k.

    Attributes:
        relations: The tags of a basis of the sums of the given forms that are 0.
    """

    def __init__(self, forms: Iterable[int] = (), tags: Iterable[int] | None = None) -> None:
        self._rows: dict[int, tuple[int, int]] = {}
        self._pivots = 0
        tags = (1 << k for k in itertools.count()) if tags is None else tags
        self.relations = [tag for rest, tag in map(self.insert, forms, tags) if tag and not rest]

    def __len__(self) -> int:
        return len(self._rows)

    def __iter__(self) -> Iterator[int]:
        return (row for row, _ in self._rows.values())

    def tag(self, form: int) -> int:
        """The sum of the tags of the rows that the form is reduced by."""
        return self.reduce(form)[1]

    def reduce(self, form: int, tag: int = 0) -> tuple[int, int]:
        """The form modulo the span, with no row's highest bit left, and the tags that took."""
        while pivots := form & self._pivots:
            row, own = self._rows[pivots.bit_length()]
            form, tag = form ^ row, tag ^ own
        return form, tag

    def insert(self, form: int, tag: int = 0) -> tuple[int, int]:
        """Extend the span. Returns what `reduce` gave before, so the form was new unless 0."""
        form, tag = self.reduce(form, tag)
        if form:
            self._rows[form.bit_length()] = form, tag
            self._pivots |= 1 << form.bit_length() - 1
        return form, tag


def basis_of(forms: Iterable[int]) -> tuple[list[int], list[int]]:
    """The forms that no earlier ones span, and the coordinates of every form in that basis."""
    span, basis, coordinates = Span(), list[int](), []
    for form in forms:
        new = 1 << len(basis)
        rest, tag = span.insert(form, new)
        coordinates.append(new if rest else tag ^ new)
        if rest:
            basis.append(form)
    return basis, coordinates


def intersection(first: list[int], second: list[int]) -> list[int]:
    """A basis of what two spans share, if the forms of `second` are independent."""
    return Span(first + second, [0] * len(first) + second).relations


def sums(forms: Iterable[int], start: int = 0) -> list[int]:
    """Entry i is `start` plus the forms that the bits of i name."""
    found = [start]
    for form in forms:
        found += [other ^ form for other in found]
    return found


def bits_of(form: int) -> Iterator[int]:
    while form:
        yield (place := form.bit_length() - 1)
        form ^= 1 << place


def transposed(rows: Iterable[int], width: int) -> list[int]:
    columns = [0] * width
    for number, row in enumerate(rows):
        for place in bits_of(row):
            columns[place] |= 1 << number
    return columns
