"""Linear algebra that reads the whole matrix, in memory or a range of rows at a time."""
