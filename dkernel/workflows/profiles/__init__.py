"""`dkernel profiles`."""
