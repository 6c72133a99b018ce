"""Markov chains on levels and phases, solved from their transition rules."""
