"""One folder for each method: its value, its derivative, its bound and its kernels."""
