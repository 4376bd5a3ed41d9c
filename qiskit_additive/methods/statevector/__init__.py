"""The amplitudes of a small register."""
