"""Solvers for finite chains, which take a graph and its rates."""
