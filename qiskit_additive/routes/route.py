"""What every route tells the chooser."""

import dataclasses
from collections.abc import Callable
from typing import Any

from additive_core.options import Options


@dataclasses.dataclass(frozen=True)
class Route:
    """A way to one part of a value, and its cost.

    Attributes:
        name: As `result.method` shows it.
        run: Gives the `Estimate`, or raises `BudgetExceededError`.
        seconds: The rough time on one core; NaN if only the run itself can tell.
        samples: The most samples that it plans to draw.
        affordable_epsilon: None if the plan fits the budget, else an epsilon that does.
    """

    name: str
    run: Callable[[Options], Any]
    seconds: float
    samples: float = 0
    affordable_epsilon: float | None = None

    @property
    def fits(self) -> bool:
        return self.affordable_epsilon is None
