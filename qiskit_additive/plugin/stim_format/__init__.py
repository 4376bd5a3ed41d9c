"""Stim's circuit format, with T gates."""
