"""Placements, which are named sets of options, and the A/B experiments that run on them."""
