"""Fitting and forecasting a whole fleet: batches, windows, tasks, groups and resuming."""
