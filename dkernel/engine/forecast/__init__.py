"""Forecasting a fleet from a model version."""
