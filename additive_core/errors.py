"""The two errors that both plugins export."""

import math


class UnsupportedError(Exception):
    """The circuit or the query lies outside the theory.

    Examples:
        >>> import sf_additive
        >>> sf_additive.permanent([[1]], rows=[10**6], cols=[10**6])
        Traceback (most recent call last):
        additive_core.errors.UnsupportedError: rows sum to 1,000,000 and the limit is 100,000.
    """


class BudgetExceededError(Exception):
    """The error bar cannot be met within `max_samples` or `max_terms`.

    Attributes:
        cost: The samples or terms that the query would take, where that is known.
        affordable_epsilon: An `epsilon` that fits the budget, or None if there is none.

    Examples:
        >>> import sf_additive
        >>> try:
        ...     sf_additive.permanent([[1, 2], [3, -4]], method="sample", max_samples=100)
        ... except sf_additive.BudgetExceededError as error:
        ...     print(error.cost > 100, error.affordable_epsilon > 0.01)
        True True
    """

    def __init__(
        self, message: str, cost: float | None = None, affordable_epsilon: float | None = None
    ) -> None:
        super().__init__(message)
        self.cost = cost
        self.affordable_epsilon = affordable_epsilon


def round_up(value: float) -> float:
    """Round up to two significant digits, so that a printed bound is still a bound."""
    if not 1e-300 < value < 1e300:
        return value
    nearest = float(f"{value:.1e}")
    if nearest >= value:
        return nearest
    return float(f"{nearest + 10.0 ** (math.floor(math.log10(nearest)) - 1):.1e}")
