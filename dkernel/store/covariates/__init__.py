"""Covariates in a store: observations and issued forecasts, for the whole fleet or by site."""
