"""Checking the sampled routes against exact simulators."""
