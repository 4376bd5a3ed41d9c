"""Which method gets which part of a pub, for how long, and how their answers are put together."""
