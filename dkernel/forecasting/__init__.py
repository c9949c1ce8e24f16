"""From one series of readings to its forecasts: clock, inputs, model kinds, baselines and metrics."""
