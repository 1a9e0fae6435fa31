"""Which inputs a quantity depends on, found from paths that have already been sampled."""
