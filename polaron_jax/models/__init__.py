"""The physics: dispersions, vertices, momentum spaces, and what probing a model tells."""
