"""The physics: what a model is, the built-in ones, and users' own."""
