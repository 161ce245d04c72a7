"""Reproduces Arrazola, Delgado, Bardhan and Lloyd, "Quantum-inspired algorithms in practice"."""
