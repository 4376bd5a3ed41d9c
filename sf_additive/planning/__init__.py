"""From what a user asks to queries, and from their results to one answer."""
