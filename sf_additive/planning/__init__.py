"""From a query of the state to a plan, whose leaves ask the one list of `routes`.

Everything starts at `planner.plan_of`.
"""
