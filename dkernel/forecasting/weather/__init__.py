"""Covariates as they really come: from several sites, and as forecasts that have errors."""
