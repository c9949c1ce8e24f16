"""Readings and model versions in Zarr."""
