"""A query as a function of a program's free parameters, which gives its value and gradient."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Unpack

import numpy as np
import strawberryfields as sf
from numpy.typing import ArrayLike

from additive_core.checks import finite_array, whole_number
from additive_core.options import OptionKeywords
from additive_core.results import ArrayEstimate, Estimate
from additive_core.routes import Explanation
from additive_core.running.runner import answered
from sf_additive.model.noise import NoiseModel
from sf_additive.plugin.running.backend import DEFAULT_CUTOFF
from sf_additive.plugin.state import AdditiveState
from sf_additive.plugin.training.evaluation import Evaluation, Ranges
from sf_additive.plugin.training.free_program import Expressions, Values, run_free
from sf_additive.plugin.training.tracing import Asked, Combination, trace
from sf_additive.queries import program
from sf_additive.queries.gradient import Discrepancy

if TYPE_CHECKING:
    from sf_additive.plugin.training.layer import Layer


class GradientKeywords(OptionKeywords, total=False):
    """The options of a gradient.

    Attributes:
        samples: Fixes the work in place of `epsilon`. `error` is then whatever that proves.
    """

    samples: int | None


class Differentiable:
    """What `differentiate` and `mmd_loss` return. It never changes, and it pickles.

    Attributes:
        names: The free parameters, in the order of `prog.free_params`.
        shape: The shape of the value.

    Examples:
        >>> prog = sf.Program(2)
        >>> with prog.context as q:
        ...     _ = sf.ops.Fock(1) | q[0]
        ...     _ = sf.ops.BSgate(prog.params("theta")) | q
        >>> f = differentiate(prog, lambda state: state.marginal_probs([0], 2))
        >>> f.names, f.shape
        (('theta',), (2,))
    """

    def __init__(
        self, expressions: Expressions, asked: Combination, keywords: Mapping[str, object]
    ) -> None:
        self.names, self.shape = expressions.names, asked.shape
        program.check_table([*self.shape, len(self.names)])
        light = next(iter(asked.weights)).query.light
        ranges = Ranges(light, all(_is_counting(each.query) for each in asked.gains))
        self._evaluation = Evaluation(expressions, ranges, asked).updated(keywords)

    def __repr__(self) -> str:
        return f"<Differentiable: shape {self.shape}, {len(self.names)} parameters>"

    def __call__(
        self, x: Values, /, **options: Unpack[GradientKeywords]
    ) -> tuple[Estimate, ArrayEstimate]:
        """The value and the gradient. One `error` and one `delta` hold for all their entries.

        Args:
            x: `{name: value}`, or the values in the order of `names`.
            **options: They win over those given at first.

        Returns:
            The value, and its derivatives, with one more axis at the end for the parameters.

        Raises:
            ValueError: If a parameter is missing, unknown or out of range, or has no derivative.
            UnsupportedError: If the circuit or the query lies outside the theory.
            BudgetExceededError: If the error bar cannot be met within the budget.
        """
        own = self._evaluation.updated(options)
        return answered(lambda: own.run(x, own.options), own.options)

    def explain(self, x: Values, /, **options: Unpack[GradientKeywords]) -> Explanation:
        """How a call would be answered, without running it.

        Args:
            x: As for a call.
            **options: As for a call.

        Examples:
            >>> prog = sf.Program(1)
            >>> with prog.context as q:
            ...     _ = sf.ops.Fock(1) | q
            ...     _ = sf.ops.LossChannel(prog.params("T")) | q
            >>> f = differentiate(prog, lambda state: state.fock_prob([1]))
            >>> f.explain([0.3]).chosen
            'glynn'
        """
        own = self._evaluation.updated(options)
        shares = own.shares(x, dataclasses.replace(own.options, seed=0))
        parts = [share.explain() for share in shares]
        return parts[0] if len(parts) == 1 else Explanation.of_parts("Each query in turn:", parts)

    def torch(self, inputs: Sequence[str] = (), weights: Values | None = None) -> "Layer":
        """The same function as a `torch.nn.Module`. It needs the `torch` extra.

        Args:
            inputs: The parameters that each row of a batch binds, in order.
            weights: The first values of the others, which the module trains. By default they are
                drawn from PyTorch's generator, uniformly between 0 and 1.

        Raises:
            ImportError: If PyTorch is not installed.
            ValueError: If a name is unknown or given twice.

        Examples:
            >>> prog = sf.Program(1)
            >>> with prog.context as q:
            ...     _ = sf.ops.Fock(1) | q
            ...     _ = sf.ops.LossChannel(prog.params("T")) | q
            >>> f = differentiate(prog, lambda state: state.fock_prob([1]))
            >>> f.torch(inputs=["T"])(torch.ones(5, 1)).shape  # doctest: +SKIP
            torch.Size([5])
        """
        try:
            from sf_additive.plugin.training.layer import Layer
        except ModuleNotFoundError as error:
            hint = "This needs PyTorch: pip install 'sf-qiskit-additive[torch]'"
            raise ImportError(hint) from error
        return Layer(self._evaluation, inputs, weights)


def _is_counting(query: program.ProgramQuery) -> bool:
    """Whether it is known to be a function of photon counts."""
    if isinstance(query, program.MeanAndVariance):
        query = query.moment(1)
    if isinstance(query, program.Mean):
        return query.is_diagonal
    is_vacuum = isinstance(query, program.CoherentFidelity) and not any(query.alphas)
    return is_vacuum or isinstance(query, Discrepancy | program.HeraldChance)


def differentiate(
    prog: sf.Program,
    query: Callable[[AdditiveState], object],
    *,
    cutoff_dim: int = DEFAULT_CUTOFF,
    noise_model: NoiseModel | None = None,
    **options: Unpack[GradientKeywords],
) -> Differentiable:
    """Compile a query into a function of the program's free parameters, with its gradient.

    Args:
        prog: Its gates, preparations and losses may hold expressions of `prog.params`.
        query: Takes the state and returns an expectation, a probability or an amplitude, or a
            table, a list or a linear combination of those. It is called once, and again on plain
            numbers if it lets NumPy make an array out of a list of its values.
        cutoff_dim: The default size of a table.
        noise_model: Imperfect sources and detectors, as for the backend.
        **options: Any of the shared options, and `samples`.

    Returns:
        `f`, such that `value, gradient = f(x)`. It fits `scipy.optimize.minimize(jac=True)`.

    Raises:
        TypeError: If `query` is not linear in what it asks, or an option is unknown.
        UnsupportedError: If the program draws outcomes, or an argument cannot be free.

    Examples:
        >>> prog = sf.Program(2)
        >>> with prog.context as q:
        ...     _ = sf.ops.Fock(1) | q[0]
        ...     _ = sf.ops.BSgate(prog.params("theta")) | q
        >>> f = differentiate(prog, lambda state: state.marginal_prob({1: 1}))
        >>> value, gradient = f({"theta": np.pi / 4})
        >>> print(round(value, 6), gradient.round(6))
        0.5 [1.]
    """
    state, expressions = run_free(prog, noise_model, whole_number(cutoff_dim, "cutoff_dim", 1))
    return Differentiable(expressions, trace(query, state), options)


def mmd_loss(
    prog: sf.Program,
    data: ArrayLike,
    *,
    bandwidth: float | Sequence[float] | None = None,
    noise_model: NoiseModel | None = None,
    **options: Unpack[GradientKeywords],
) -> Differentiable:
    """The squared maximum mean discrepancy between a boson sampler's outcomes and binary data.

    A mode's bit is its photon count modulo 2, and the kernel is exp(−|x − y|²/2σ²). The estimate
    and its gradient are unbiased, and no outcome is ever drawn.

    Args:
        prog: Any Gaussian program, or any product input in a passive circuit, which may lose light.
        data: Zeros and ones, with one column for each mode. Its rows stand for a distribution.
        bandwidth: σ, or several to average over. The default is √(modes/8), at which a parity
            spans about two modes.
        noise_model: Imperfect sources and detectors, as for the backend.
        **options: Any of the shared options, and `samples`.

    Returns:
        A function like that of `differentiate`.

    Raises:
        ValueError: If `data` is not binary or has the wrong shape, or σ is not positive.
        UnsupportedError: If the program draws outcomes, or an argument cannot be free.

    Examples:
        >>> prog = sf.Program(2)
        >>> with prog.context as q:
        ...     _ = sf.ops.Fock(1) | q[0]
        ...     _ = sf.ops.BSgate(prog.params("theta")) | q
        >>> loss = mmd_loss(prog, [[0, 1]])
        >>> print(round(loss([0.0])[0], 3), abs(round(loss([np.pi / 2])[0], 3)))
        1.963 0.0
    """
    state, expressions = run_free(prog, noise_model)
    bits, modes = finite_array(data, "data", 2, real=True), state.num_modes
    if not len(bits) or bits.shape[1] != modes:
        raise ValueError(f"data must have rows of {modes} bits, and has the shape {bits.shape}.")
    if not np.isin(bits, (0, 1)).all():
        raise ValueError("data must hold only 0 and 1. For photon counts, give counts % 2.")
    given = math.sqrt(modes / 8) if bandwidth is None else bandwidth
    widths = finite_array(given, "bandwidth", real=True).ravel()
    if not widths.size or widths.min() <= 0:
        raise ValueError(f"bandwidth must be positive, not {bandwidth}.")
    chances = -np.expm1(-0.5 / np.clip(widths, 1e-3, 1e100) ** 2) / 2
    query = Discrepancy(state._output, bits == 1, chances)
    return Differentiable(expressions, Combination.of(Asked("mmd_loss", query)), options)
