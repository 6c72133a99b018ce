"""M/G/1 and M/G/1/K, and their mathematics."""
