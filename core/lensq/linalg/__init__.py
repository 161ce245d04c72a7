"""Linear algebra over whole matrices, the array types, and the compiler of the kernels."""
