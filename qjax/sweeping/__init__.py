"""Sweeps: a model solved at many points, on every core, device or worker, in memory or into a store."""
