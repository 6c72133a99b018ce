"""The best parameters of a queue under bounds and service levels."""
