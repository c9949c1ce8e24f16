"""`dkernel nightly`."""
