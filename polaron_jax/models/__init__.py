"""The physics: dispersions, vertices and momentum spaces."""
