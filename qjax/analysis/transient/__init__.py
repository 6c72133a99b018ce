"""Transients and first passages."""
