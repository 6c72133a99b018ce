"""Solvers for quasi-birth-death processes, which take blocks."""
