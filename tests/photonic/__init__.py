import sf_additive  # noqa: F401  It has to come before Strawberry Fields.
