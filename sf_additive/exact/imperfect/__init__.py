"""The deterministic routes to the counts of imperfect photons."""
