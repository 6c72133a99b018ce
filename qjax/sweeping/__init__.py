"""Sweeps: a model solved at many points, in chunks, on every core."""
