"""Glynn's sum and Gurvits' estimator: amplitudes and counts of photons in a passive circuit."""
