"""The steady state of a finite chain in which some moves wait for a clock of any law. It is for the direct engine."""
