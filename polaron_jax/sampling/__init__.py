"""Pure samplers: each is an `init` and a `step`."""
