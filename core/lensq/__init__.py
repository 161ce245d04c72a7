"""Length-squared sampling for recommendations and regression."""
