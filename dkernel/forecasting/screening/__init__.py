"""Screening: finding the readings and covariate values that no model should see.

Each rule compares a series with its own recent history, because one meter's fault is another's
routine: empty homes use nothing for weeks, coarse meters repeat themselves, and cars charge at night.
"""
