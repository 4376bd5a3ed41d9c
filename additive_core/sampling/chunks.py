"""Draw a sampler's samples in chunks, on any workers, and reduce each chunk to a few sums."""

import bisect
import contextlib
import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np

from additive_core.options import Options, child_stream
from additive_core.results import Value
from additive_core.running.runner import run_tasks
from additive_core.running.threads import serial_blas
from additive_core.sampling import bounds
from additive_core.sampling.samplers import Sampler, Spread, TableSampler

# A run that may stop early spends this long on the caller's thread. Its first chunks are so short
# that threads would only queue for the interpreter.
_HEAD_SECONDS = 3e-3


@dataclasses.dataclass(frozen=True)
class Chunks:
    """`samples` in chunks that begin at `first`, and double after every two up to `largest`."""

    samples: int
    first: int
    largest: int

    @functools.cached_property
    def _ramp(self) -> list[int]:
        """Where the first chunks start, up to the first of the largest size."""
        doublings = (self.largest // self.first).bit_length() - 1
        return [0, *itertools.accumulate(self.first << i // 2 for i in range(2 * doublings))]

    def size(self, index: int) -> int:
        return min(self._start(index + 1), self.samples) - self._start(index)

    def count(self, samples: float) -> int:
        """The chunks that hold the first `samples`."""
        samples = math.ceil(min(samples, self.samples))
        if samples <= self._ramp[-1]:
            return bisect.bisect_left(self._ramp, samples)
        return len(self._ramp) - 1 - (self._ramp[-1] - samples) // self.largest

    def _start(self, index: int) -> int:
        step = min(index, len(self._ramp) - 1)
        return self._ramp[step] + (index - step) * self.largest


@dataclasses.dataclass(frozen=True)
class Job:
    """X − `centre` is truncated at `rate`, if there is one. `has_sums` asks for plain sums."""

    sampler: Sampler
    seed: np.random.SeedSequence
    chunks: Chunks
    rate: float = 0.0
    centre: complex = 0.0
    has_sums: bool = False


@contextlib.contextmanager
def chunk_sums(
    job: Job, options: Options, forecast: Callable[[], float]
) -> Iterator[Iterator[bounds.ChunkSums]]:
    """The sums of each chunk, in order. `forecast` gives the samples that the caller may take."""
    chunks, sampler, head = job.chunks, job.sampler, 0
    if options.executor is None and job.has_sums:
        head = max(chunks.count(_HEAD_SECONDS / sampler.seconds) - 1, 0)
    rest = run_tasks(
        _run_chunk,
        job,
        range(head, chunks.count(chunks.samples)),
        options,
        seconds=chunks.largest * sampler.seconds + sampler.setup_seconds,
        label=sampler.name,
        forecast=lambda: chunks.count(forecast()) - head,
    )
    with serial_blas, contextlib.closing(rest):
        yield itertools.chain((_run_chunk(job, index) for index in range(head)), rest)


@functools.cache
def _keep_freed_memory() -> None:
    """Once glibc has freed a block this large it keeps smaller ones, and batches reuse them."""
    np.empty(30 * 2**20, np.uint8)


def _run_chunk(job: Job, index: int) -> bounds.ChunkSums:
    """The chunk's size, its truncated sum and, for early stopping, its plain sums."""
    _keep_freed_memory()
    sampler, count = job.sampler, job.chunks.size(index)
    rng = child_stream(job.seed, index)
    spread: Spread
    if isinstance(sampler, TableSampler) and sampler.shape:
        values, spread = sampler.draw_table(rng, count)
    else:
        values, spread = sampler.draw(rng, count), functools.partial(np.sum, axis=0)
        values = values if sampler.is_complex else values.real
    values = np.ascontiguousarray(values - job.centre if job.centre else values)

    def add_up(weights: np.ndarray) -> Value:
        total = spread(weights)
        return total + 0j if sampler.is_complex else total.real

    truncated: Value = 0.0
    if job.rate:
        truncated = add_up(bounds.soft_truncate(values.ravel(), job.rate).reshape(values.shape))
    if not job.has_sums:
        return count, truncated, 0.0, (0j, 0.0, 0j)
    sums = bounds.power_sums(values)
    if sampler.shape:
        sums = (0j, sums[1], complex(sums[1]))
    return count, truncated, add_up(values), sums
