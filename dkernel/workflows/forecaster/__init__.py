"""`Forecaster`: the commands for frames in memory, on a private store."""
