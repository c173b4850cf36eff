"""One folder for each method, from its proposals to its read-out."""
