"""The states that a program starts from, one class and its kernels in each module."""
