"""Equilibria of customers who choose. The search runs on NumPy, and asks either engine for the gains."""
