"""What every model shares: parameters and their ranges, laws, the solve itself, and its result."""
