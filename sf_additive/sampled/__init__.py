"""The estimators, each in one module with its kernel beside it."""
