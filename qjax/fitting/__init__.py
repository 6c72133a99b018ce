"""Phase-type laws and Markovian arrival processes, fitted to samples by maximum likelihood."""
