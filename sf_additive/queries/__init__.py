"""What each question means, as plain data."""
