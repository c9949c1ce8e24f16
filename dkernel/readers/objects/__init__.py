"""Data frames and xarray datasets as tables."""
