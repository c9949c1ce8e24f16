"""`dkernel report`."""
