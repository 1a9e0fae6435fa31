"""The search for the best values within bounds, and the covariance of what it finds."""
