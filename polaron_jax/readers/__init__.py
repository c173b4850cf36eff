"""From users' files to models."""
