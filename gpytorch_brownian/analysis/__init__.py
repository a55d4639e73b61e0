"""Validate, explain and plot a model."""
