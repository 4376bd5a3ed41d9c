"""The state that a run returns. Each module holds one family of its queries.

A query checks its arguments, turns positions into modes, and hands the planner a query.
"""

from sf_additive.plugin.state.additive_state import AdditiveState

__all__ = ["AdditiveState"]
