"""Strawberry Fields' operations and their parameters as our gates and readings."""
