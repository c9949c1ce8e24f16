"""`dkernel backtest`."""
