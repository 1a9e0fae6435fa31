"""Observations matched to a model, and the checks of what a fit assumes of them."""
