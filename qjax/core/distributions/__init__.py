"""Distributions of counts and of times, and arrival processes."""
