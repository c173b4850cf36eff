"""Living with the compiler: fusion, unrolling, small matrices, options and the program cache."""
