"""Order by order: times are integrated exactly, momenta are sampled, and orders resummed."""
