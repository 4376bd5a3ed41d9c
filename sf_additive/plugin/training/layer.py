"""A differentiable query as a PyTorch module. Only `Differentiable.torch` imports this."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from additive_core import costs
from additive_core.results import Estimate
from additive_core.running.runner import answered, run_tasks
from sf_additive.plugin.training.evaluation import Evaluation
from sf_additive.plugin.training.free_program import Values, vector_of


class Layer(torch.nn.Module):
    """Takes a tensor of shape (..., inputs), and gives one of shape (..., *shape of the value).

    Attributes:
        input_names: The parameters that a row binds.
        weight_names: The others.
        weights: Their values, which are trained.
        error: The bound on all values and derivatives of the last batch, which shares one `delta`.
    """

    def __init__(self, function: Evaluation, inputs: Sequence[str], weights: Values | None) -> None:
        super().__init__()
        given = [inputs] if isinstance(inputs, str) else inputs
        self.input_names = tuple(getattr(name, "name", name) for name in given)
        position = {name: i for i, name in enumerate(function.expressions.names)}
        if len(position.keys() & self.input_names) < len(self.input_names):
            raise ValueError(f"inputs must be distinct free parameters, not {self.input_names}.")
        self.weight_names = tuple(name for name in position if name not in self.input_names)
        self._order = np.argsort([position[name] for name in self.input_names + self.weight_names])
        self.weights = torch.nn.Parameter(
            torch.rand(len(self.weight_names), dtype=torch.float64)
            if weights is None
            else torch.from_numpy(vector_of(weights, self.weight_names, "weights"))
        )
        self._function, self.error = function, 0.0
        # An int seed starts one stream, so that each step draws new samples.
        self._stream = np.random.default_rng(function.options.seed)

    def forward(self, batch: torch.Tensor | None = None) -> torch.Tensor:
        """The values. A module without inputs needs no `batch`."""
        batch = self.weights.new_zeros(0) if batch is None else torch.as_tensor(batch)
        if batch.shape[-1:] != (len(self.input_names),):
            raise ValueError(
                f"The last axis must hold the {len(self.input_names)} inputs, and the shape is "
                f"{tuple(batch.shape)}."
            )
        rows = torch.cat([batch.double(), self.weights.double().expand(*batch.shape[:-1], -1)], -1)
        values: torch.Tensor = _Evaluate.apply(rows[..., self._order], self)
        dtype = batch.dtype if batch.is_floating_point() else self.weights.dtype
        return values.to(torch.promote_types(dtype, torch.cfloat) if values.is_complex() else dtype)

    def evaluate(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values and gradients at these rows of all parameters, which share the executor."""
        options = dataclasses.replace(self._function.options, seed=self._stream)
        own = options.part(0, delta=options.delta / max(len(rows), 1))
        # An executor cannot be sent to a worker.
        alone = dataclasses.replace(own, executor=None, progress=False)
        function, items = dataclasses.replace(self._function, options=alone), list(enumerate(rows))

        def work() -> list[tuple[Estimate, Estimate]]:
            if len(rows) == 1:
                return [function.run(rows[0], own.part(0))]
            seconds = costs.seconds(calls=2500)
            return list(run_tasks(_row, function, items, own, seconds=seconds, label="batch"))

        results = answered(work, own)
        self.error = max((value.error for value, _ in results), default=0.0)
        return np.array([v for v, _ in results]), np.array([g for _, g in results])


def _row(function: Evaluation, item: tuple[int, np.ndarray]) -> tuple[Estimate, Estimate]:
    return function.run(item[1], function.options.part(item[0]))


def _backward(context: Any, slopes: torch.Tensor) -> tuple[torch.Tensor, None]:
    slopes = slopes.reshape(*context.gradients.shape[:-1], 1)
    return (slopes.conj() * context.gradients).sum(-2).real, None


class _Evaluate(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, rows: torch.Tensor, layer: Layer) -> torch.Tensor:
        leading, shape = rows.shape[:-1], layer._function.asked.shape
        flat = rows.detach().cpu().numpy().reshape(leading.numel(), rows.shape[-1])
        values, gradients = layer.evaluate(flat)
        gradients = gradients.reshape(*leading, int(np.prod(shape)), rows.shape[-1])
        context.gradients = torch.from_numpy(gradients).to(rows.device)
        return torch.from_numpy(values.reshape((*leading, *shape))).to(rows.device)

    backward = staticmethod(torch.autograd.function.once_differentiable(_backward))
