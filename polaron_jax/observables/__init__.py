"""One file for each question: check the request, choose a method, return the result."""
