"""Markov chains on a posterior, from their starting points to their diagnostics."""
