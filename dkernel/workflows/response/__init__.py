"""`dkernel response`."""
