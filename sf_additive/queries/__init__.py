"""What each question means, as plain data: one type for each that a route can answer.

A query speaks of the state at the end of the channel. `planning` sees to all that follows it.
"""
