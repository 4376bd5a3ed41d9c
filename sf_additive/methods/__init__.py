"""One folder for each method: its exact sum, its estimator, its derivative and its kernels."""
