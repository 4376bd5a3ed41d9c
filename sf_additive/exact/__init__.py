"""The deterministic routes, each in one module with its kernel beside it."""
