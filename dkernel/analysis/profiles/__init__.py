"""Clustering daily profiles, and choosing representative meters."""
