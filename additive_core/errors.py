"""The two errors that both plugins export."""

import math
from typing import NamedTuple


class UnsupportedError(Exception):
    """The circuit or the query lies outside the theory.

    Examples:
        >>> import sf_additive
        >>> sf_additive.permanent([[1]], rows=[10**6], cols=[10**6])
        Traceback (most recent call last):
        additive_core.errors.UnsupportedError: rows sum to 1,000,000 and the limit is 100,000.
    """


class Remedy(NamedTuple):
    """Options under which a refused call is answered, and its rough time on one core."""

    options: dict[str, object]
    seconds: float


class BudgetExceededError(Exception):
    """The error bar cannot be met within `max_samples`, `max_terms` or `max_seconds`.

    Attributes:
        cost: The samples or terms that the query would take, where that is known.
        affordable_epsilon: An `epsilon` that fits the budget, or None if there is none.

    Examples:
        >>> import sf_additive
        >>> matrix, options = [[1, 2], [3, -4]], {"method": "sample", "max_samples": 100}
        >>> try:
        ...     sf_additive.permanent(matrix, **options)
        ... except sf_additive.BudgetExceededError as error:
        ...     remedies = error.remedies
        >>> [list(remedy) for remedy in remedies]
        [['max_samples'], ['epsilon']]
        >>> value = sf_additive.permanent(matrix, **options | remedies[0], seed=1)
        >>> bool(abs(value - 2) <= value.error)
        True
    """

    # A stored refusal may lack these, and be rebuilt without `__init__`.
    larger_budget: Remedy | None = None
    may_estimate = False
    was_exact = False
    epsilon_name = "epsilon"

    def __init__(
        self,
        message: str,
        cost: float | None = None,
        affordable_epsilon: float | None = None,
        larger_budget: Remedy | None = None,
        may_estimate: bool = False,
    ) -> None:
        """`message` says what is too big, in up to three lines. The advice is added to it."""
        super().__init__(message)
        self.cost = cost
        self.affordable_epsilon = affordable_epsilon
        self.larger_budget = larger_budget
        self.may_estimate = may_estimate

    @property
    def remedies(self) -> list[dict[str, object]]:
        """Options with which to repeat the call: a larger budget, a coarser error, or no proof."""
        found = [dict(self.larger_budget.options)] if self.larger_budget else []
        sampling: dict[str, object] = {"method": "auto"} if self.was_exact else {}
        if self.affordable_epsilon is not None:
            found.append({self.epsilon_name: self.affordable_epsilon, **sampling})
        if self.may_estimate:
            found.append({"certify": False, **sampling})
        return found

    def __str__(self) -> str:
        lines, cheaper = [self.args[0]], []
        if self.larger_budget:
            options, seconds = self.larger_budget
            shown = ", ".join(f"{name}={_shown(value)}" for name, value in options.items())
            time = f", in roughly {seconds:.2g} s of one core" if math.isfinite(seconds) else ""
            lines.append(f"The cheapest way to the answer is {shown}{time}.")
        if self.affordable_epsilon is not None:
            method = " with method='auto'" if self.was_exact else ""
            cheaper.append(
                f"{self.epsilon_name}={self.affordable_epsilon:g} is affordable{method}."
            )
        if self.may_estimate:
            cheaper.append("certify=False gives an estimate without a proof.")
        return "\n".join([*lines, " ".join(cheaper)]).rstrip()


def restated(
    part: BudgetExceededError, message: str, affordable_epsilon: float | None
) -> BudgetExceededError:
    """The refusal of a part as that of the whole, with the same remedies."""
    return BudgetExceededError(
        message, part.cost, affordable_epsilon, part.larger_budget, part.may_estimate
    )


def _shown(value: object) -> str:
    return f"{value:g}" if isinstance(value, int | float) else repr(value)


def round_up(value: float) -> float:
    """Round up to two significant digits, so that a printed bound is still a bound."""
    if not 1e-300 < value < 1e300:
        return value
    nearest = float(f"{value:.1e}")
    if nearest >= value:
        return nearest
    return float(f"{nearest + 10.0 ** (math.floor(math.log10(nearest)) - 1):.1e}")
