"""The deterministic routes: each module holds a `Route` and its kernel.

`generating`, `taylor` and `ambiguity` are kernels that those call.
"""
