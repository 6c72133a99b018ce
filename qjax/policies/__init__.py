"""The best choice in each state, by policy iteration over a model's tables."""
