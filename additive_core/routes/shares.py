"""A share of epsilon for one part of a query."""

import contextlib
import dataclasses
from collections.abc import Iterator

from additive_core.errors import BudgetExceededError, restated, round_up
from additive_core.options import Options


@contextlib.contextmanager
def part_of(
    options: Options, epsilon: float, spent: float = 0.0, reason: str = ""
) -> Iterator[Options]:
    """Options for a part of a query that needs `epsilon` − `spent`.

    A refusal from within is restated in terms of the epsilon that the user asked for.
    """
    if spent >= epsilon:
        affordable = round_up(2 * spent * options.epsilon / epsilon)
        message = f"Rounding and truncation alone exceed epsilon={options.epsilon:g}."
        raise BudgetExceededError(message, affordable_epsilon=affordable)
    same = not reason and abs(epsilon - spent - options.epsilon) <= 1e-3 * options.epsilon
    try:
        yield (
            dataclasses.replace(options, epsilon=epsilon - spent)
            if epsilon - spent != options.epsilon
            else options
        )
    except BudgetExceededError as error:
        if same or error.affordable_epsilon is None:
            raise
        margin = 2 if reason else 1  # Such a share rests on an estimate, which the next run redoes.
        affordable = round_up(
            margin * (error.affordable_epsilon + spent) * options.epsilon / epsilon
        )
        _, *reasons = error.args[0].split("\n")
        headline = (
            f"{reason}For epsilon={options.epsilon:g}, a part of this query has to be known to "
            f"{epsilon - spent:.2g}, which is beyond the budget or double precision."
        )
        raise restated(error, "\n".join([headline, *reasons]), affordable) from None
