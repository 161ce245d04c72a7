"""Measures recommendation quality: `evaluate`, `tune` and `replay`."""
