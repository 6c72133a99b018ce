"""Simulation: a second opinion on a solve, with confidence intervals."""
