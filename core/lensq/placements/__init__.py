"""Placements, which are saved sets of options, and the plans that follow from them."""
