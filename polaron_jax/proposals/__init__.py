"""Where to sample: point sets, learned densities, and their training."""
