"""Where work runs: threads, clusters, and the interpreter for small kernels."""
