"""How a query becomes a result, in both plugins.

A *query* is plain data that says what is asked. A *route* looks at one and makes *offers*, each
with a cost and a way to run, or raises `Declined` with a reason. A `Chooser` holds a list of
routes and knows none by name: `chooser.choose(query, options)` gives a `Choice`, which runs the
best offer, explains itself, or builds a refusal from the reasons.
"""

from additive_core.routes.explanation import Explanation
from additive_core.routes.offers import (
    Declined,
    Exact,
    Offer,
    Query,
    Randomized,
    Route,
    Stage,
    Trial,
    Underquoted,
    route,
)
from additive_core.routes.refusal import part_of
