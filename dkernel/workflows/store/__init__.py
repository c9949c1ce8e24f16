"""The commands that look after a store: `log`, `undo`, `remove`, `rename` and `verify`."""
