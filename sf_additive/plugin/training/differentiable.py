"""A query as a function of a program's free parameters, which gives its value and gradient."""

import copy
import dataclasses
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Unpack

import numpy as np
import strawberryfields as sf
from numpy.typing import ArrayLike

from additive_core.checks import finite_array, whole_number
from additive_core.error_bound import ErrorBound
from additive_core.jit import UNIT_ROUNDOFF
from additive_core.options import NAMES, OptionKeywords, Options, reject_unknown
from additive_core.results import (
    ArrayEstimate,
    Estimate,
    as_array,
    bound_of,
    derived,
    exact,
)
from additive_core.routes import Explanation, explained, part_of
from additive_core.running.threads import serial_blas
from sf_additive.model.noise import NoiseModel, as_noise_model
from sf_additive.model.subsets import Subsets
from sf_additive.planning.routes import CHOOSER
from sf_additive.plugin.running.backend import DEFAULT_CUTOFF
from sf_additive.plugin.state import AdditiveState
from sf_additive.plugin.training.compiled import CompiledProgram
from sf_additive.plugin.training.expressions import Values
from sf_additive.plugin.training.linear import Linear
from sf_additive.plugin.training.tracing import Tracer, trace
from sf_additive.queries.gradient import BoundLight, Gradient, Quantity
from sf_additive.queries.limits import check_table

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
        self, program: CompiledProgram, asked: Linear, keywords: Mapping[str, object]
    ) -> None:
        program.check_differentiable()
        self.names, self.shape = program.expressions.names, asked.shape
        check_table([*self.shape, len(self.names)])
        self._program, self._asked = program, asked
        self._options, self._samples = _laid_over(Options(), None, keywords)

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
        return self._evaluate(x, *_laid_over(self._options, self._samples, options))

    def explain(self, x: Values, /, **options: Unpack[GradientKeywords]) -> Explanation:
        """How a call would be answered, without running it. It shows the first query.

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
        own, samples = _laid_over(self._options, self._samples, options)
        own = dataclasses.replace(own, seed=0)
        return explained("The gradient", lambda dry: self._evaluate(x, dry, samples), own)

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
            raise ImportError(
                "This needs PyTorch: pip install 'sf-qiskit-additive[torch]'"
            ) from error
        return Layer(self, inputs, weights)

    def _without_options(self) -> "Differentiable":
        """A copy for workers, to which an executor cannot be sent."""
        twin = copy.copy(self)
        twin._options = Options()
        return twin

    def _evaluate(
        self, x: Values, options: Options, samples: int | None
    ) -> tuple[Estimate, ArrayEstimate]:
        program, asked = self._program, self._asked
        vector = program.expressions.vector(x)
        light = BoundLight(program.noisy, program.expressions.point(vector))
        program.check_arguments(
            light.point.arguments, all(each.is_counting for each in asked.gains)
        )
        gain = float(np.max(sum(asked.gains.values()), initial=0.0))
        table = np.zeros((asked.constant.size, 1 + vector.size), asked.constant.dtype)
        table[:, 0], count = asked.constant.ravel(), len(asked.gains)
        errors, sizes, results = np.zeros(len(table)), np.abs(table[:, 0]), []
        root = options.part(0, delta=options.delta / max(count, 1))
        for i, (quantity, gains) in enumerate(asked.gains.items()):
            share = None if samples is None else max(samples // count, 1)
            result = _answer(
                Gradient(light, program.modes, quantity, program, False, share), root.part(i), gain
            )
            table += asked.weights[quantity] @ np.asarray(result).real
            errors += gains * result.error
            sizes += gains * np.abs(result).max()
            results.append(result)
            if not result.samples and (samples or options.method == "sample"):
                warnings.warn(
                    f"No sampled route serves the gradient of {quantity.name} here, so "
                    f"{'samples' if samples else 'method'} is set aside and it is computed by "
                    f"{result.method!r}. explain gives the reasons.",
                    stacklevel=3,
                )
        error = ErrorBound.sum(map(bound_of, results)).scaled_to(float(errors.max(initial=0.0)))
        additions = 1 + sum(quantity.rows for quantity in asked.gains)
        error += ErrorBound(round_off=2 * additions * UNIT_ROUNDOFF * sizes.max(initial=0.0))
        sources = results or [exact(0.0, error, "constant")]
        value = derived(table[:, 0].reshape(self.shape).copy(), error, *sources)
        gradient = table[:, 1:].reshape(*self.shape, vector.size).copy()
        return value, as_array(derived(gradient, error, *sources))


def _answer(query: Gradient, options: Options, gain: float) -> Estimate:
    with serial_blas:
        if query.samples is not None:
            fixed = dataclasses.replace(options, epsilon=math.inf, method="sample")
            return CHOOSER.answer(query, fixed)
        with part_of(options, 0.9999 * options.epsilon / gain) as own:
            return CHOOSER.answer(query, own)


def _laid_over(
    options: Options, samples: int | None, keywords: Mapping[str, object]
) -> tuple[Options, int | None]:
    """A later `epsilon` or `method="exact"` takes the place of earlier `samples`."""
    reject_unknown(keywords, (*NAMES, "samples"))
    rest = dict(keywords)
    given = rest.pop("samples", None)
    by_error = "epsilon" in rest or rest.get("method") == "exact"
    if given is not None and by_error:
        raise ValueError("samples fixes the work. Give it without epsilon and method='exact'.")
    if "samples" in keywords or by_error:
        samples = None if given is None else whole_number(given, "samples", 1)
    options = options.updated(**rest)
    if samples is not None and samples > options.max_samples:
        raise ValueError(f"samples is {samples:,}, which is above max_samples. Raise that too.")
    return options, samples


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
            table, a list or a linear combination of those. It is called once.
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
    program = CompiledProgram(prog, as_noise_model(noise_model))
    cutoff = whole_number(cutoff_dim, "cutoff_dim", 1)
    tracer = Tracer(program.registers, cutoff, program.hbar)
    return Differentiable(program, trace(query, tracer), options)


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
    program = CompiledProgram(prog, as_noise_model(noise_model))
    bits, modes = finite_array(data, "data", 2, real=True), len(program.registers)
    if not len(bits) or bits.shape[1] != modes:
        raise ValueError(f"data must have rows of {modes} bits, and has the shape {bits.shape}.")
    if not np.isin(bits, (0, 1)).all():
        raise ValueError("data must hold only 0 and 1. For photon counts, give counts % 2.")
    given = math.sqrt(modes / 8) if bandwidth is None else bandwidth
    widths = finite_array(given, "bandwidth", real=True).ravel()
    if not widths.size or widths.min() <= 0:
        raise ValueError(f"bandwidth must be positive, not {bandwidth}.")
    chances = -np.expm1(-0.5 / np.clip(widths, 1e-3, 1e100) ** 2) / 2
    quantity = Quantity("mmd_loss", (), False, None, Subsets(range(modes), bits == 1, chances))
    return Differentiable(program, Linear.of(quantity), options)
