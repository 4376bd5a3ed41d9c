"""The one table of what operations cost. Methods count their operations, and this gives seconds.

The prices are those of one core of a current x86 processor. They are constants and never clock
readings: they choose routes and the sizes of chunks, so one seed gives one result on any machine.
"""

import math
from collections.abc import Iterable

CALL = 2e-6
PYTHON_STEP = 1e-7
TERM = 2e-8
FUNCTION = 5e-9
ELEMENT = 2e-9
STEP = 1e-9
FLOP = 1.25e-10
BYTE = 1e-10
BLAS_FLOP = 2.5e-11

# A quote is within this factor of the time.
QUOTE_MARGIN = 5
# Work is cut into tasks this long: dispatching one costs little, and Ctrl-C is answered soon.
TASK_SECONDS = 1e-2
# An exact offer this quick is taken at once: asking the other routes would take longer.
INSTANT_SECONDS = 2e-3
# "auto" promises an exact value where that takes about a second, however cheap sampling is.
QUICK_SECONDS = 1.5


def seconds(
    *,
    calls: float = 0,
    python_steps: float = 0,
    terms: float = 0,
    functions: float = 0,
    elements: float = 0,
    steps: float = 0,
    flops: float = 0,
    bytes: float = 0,
    blas_flops: float = 0,
) -> float:
    """The rough time of so many operations on one core.

    Args:
        calls: Calls from Python into NumPy or a kernel, on small arrays.
        python_steps: Statements of plain Python.
        terms: Entries of a large table that are found, merged or moved one by one.
        functions: Exponentials, sines, logarithms and random numbers.
        elements: Entries of an array, once for each pass that NumPy makes over it.
        steps: Rounds of a kernel's inner loop that does not vectorise, such as a table lookup.
        flops: Real additions and multiplications in a kernel that vectorises.
        bytes: Bytes streamed through main memory.
        blas_flops: Real additions and multiplications in large matrix products.
    """
    return (
        calls * CALL
        + python_steps * PYTHON_STEP
        + terms * TERM
        + functions * FUNCTION
        + elements * ELEMENT
        + steps * STEP
        + flops * FLOP
        + bytes * BYTE
        + blas_flops * BLAS_FLOP
    )


def size_of(lengths: Iterable[float]) -> float:
    """The product of `lengths`, which may be beyond the range of a float."""
    return math.exp(min(sum(math.log(max(length, 1)) for length in lengths), 600.0))
