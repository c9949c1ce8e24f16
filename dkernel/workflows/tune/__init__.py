"""`dkernel tune`."""
