"""Inverse problems: what data say about a model's parameters."""
