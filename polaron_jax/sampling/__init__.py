"""What methods share: the sampler's interface, point sets, flows and their training."""
