"""Drawing the outcomes of measurements while a program runs."""
