"""Pure samplers and their proposals."""
