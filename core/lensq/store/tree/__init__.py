"""The sampling tree: the pages that hold the rows, their norms and the items' counts."""
