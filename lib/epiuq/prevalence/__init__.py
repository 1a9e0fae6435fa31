"""Forecasts of overweight and obesity from a survey series."""
