"""MAP/PH/c and MAP/PH/c/K, and their mathematics."""
