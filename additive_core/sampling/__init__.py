"""From a sampler to an estimate with a proven error."""
