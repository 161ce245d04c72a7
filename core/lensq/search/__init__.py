"""The exact top N and exact draws over item factors, under any filter."""
