"""What users get back: the types, their statistics, merging, and their files."""
