"""Steady states, from blocks or from a table."""
