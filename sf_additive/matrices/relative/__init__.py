"""Non-negative entries, to an error that is a share of the value, by random matchings."""
