"""Wiener-Hermite expansion with perturbation (WHEP)."""
