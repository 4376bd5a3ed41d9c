"""One-mode operators, and the observables that are sums of their products."""
