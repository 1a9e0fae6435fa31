"""Polynomial chaos: Galerkin projection and collocation."""
