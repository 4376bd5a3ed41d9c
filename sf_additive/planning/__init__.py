"""From what a user asks to queries, and from their results to one answer.

Everything starts at an `output.Output`, and every query goes to `routes.CHOOSER`.
"""
