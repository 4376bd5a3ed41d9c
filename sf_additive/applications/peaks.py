"""The likely outcomes of photon counting, as users get them. Their pickles name this module."""

import dataclasses
import warnings

import numpy as np

from additive_core.checks import whole_number
from additive_core.options import Options, Seed
from sf_additive.planning.peaks import Peaks, draw, find_peaks
from sf_additive.queries.light import Light


@dataclasses.dataclass(frozen=True)
class SparseDistribution(Peaks):
    """The likely outcomes of photon counting.

    Attributes:
        probabilities: Each outcome found, with its probability, likeliest first.
        captured: The probability that they hold together. Near 1, the distribution is sparse.
        epsilon: The total variation distance that `sample` accepts without a warning.

    Examples:
        >>> import sf_additive, strawberryfields as sf
        >>> state = sf.Engine("additive").run(sf.Program(2)).state
        >>> list(state.sparse_distribution(0.1).probabilities)
        [(0, 0)]
    """

    epsilon: float

    def sample(self, shots: int, seed: Seed = None) -> np.ndarray:
        """Patterns of shape (shots, modes), drawn from the outcomes found.

        It warns if `distance` exceeds `epsilon`.

        Args:
            shots: The number of patterns.
            seed: An int or a NumPy `Generator`.

        Raises:
            ValueError: If the outcomes found hold under half of the probability.

        Examples:
            >>> import sf_additive, strawberryfields as sf
            >>> state = sf.Engine("additive").run(sf.Program(2)).state
            >>> state.sparse_distribution(0.1).sample(2, seed=1).tolist()
            [[0, 0], [0, 0]]
        """
        shots = whole_number(shots, "shots")
        if float(self.captured) + self.captured.error < 0.5 or not self.probabilities:
            raise ValueError(
                f"The distribution is not sparse at this threshold: the outcomes found hold "
                f"{float(self.captured):.3g} of the probability. Lower the threshold."
            )
        if self.distance > self.epsilon:
            warnings.warn(
                f"The outcomes found hold {float(self.captured):.3g} of the probability, so these "
                f"samples may be {self.distance:.2g} from the true distribution in total "
                f"variation, above epsilon={self.epsilon:g}. Lower the threshold.",
                stacklevel=2,
            )
        return draw(self, shots, np.random.default_rng(seed))


def sparse_distribution(light: Light, threshold: float, options: Options) -> SparseDistribution:
    """The heavy outcomes, with their total to within half of epsilon."""
    found = find_peaks(light, threshold, options)
    return SparseDistribution(found.probabilities, found.captured, options.epsilon)
