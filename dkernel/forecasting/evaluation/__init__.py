"""Metrics, baselines, out-of-sample forecasts and tests of significance."""
