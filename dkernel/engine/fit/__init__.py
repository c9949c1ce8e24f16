"""Fitting a fleet into a model version."""
