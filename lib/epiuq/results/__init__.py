"""The result type and its pictures."""
