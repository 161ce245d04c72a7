"""Placements, which are named sets of options."""
