"""Folds and hyper-parameter searches, which take a `map` to run on."""
