"""The files under stores and models: Zarr arrays, bundles, atomic writes and locks."""
