"""Read noise, measurements and control flow."""
