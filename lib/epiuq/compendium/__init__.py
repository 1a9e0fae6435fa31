"""What the notebooks share: claims, saved figures and headless runs."""
