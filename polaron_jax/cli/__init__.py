"""The `polaron-jax` command, and the parts of it that experiments share."""
