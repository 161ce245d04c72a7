"""A/B experiments: who gets which variant, what is counted, and what the counts show."""
