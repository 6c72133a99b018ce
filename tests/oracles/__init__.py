"""Answers found by methods that the package does not use."""
