"""The estimators: each module holds a `Route` and its sampler.

`envelope`, `signs` and `tables` are kernels that those call.
"""
