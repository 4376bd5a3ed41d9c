"""One module for each way to an expectation value, and `choose`, which picks among them."""
