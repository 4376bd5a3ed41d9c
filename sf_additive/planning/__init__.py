"""From what a user asks to queries, and from their results to one answer.

Everything starts at an `output.Output`, whose chooser takes the queries of a whole program. One of
its routes is `linear` optics, which splits them into the queries of `routes.CHOOSER`.
"""
