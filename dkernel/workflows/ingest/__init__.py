"""`dkernel ingest`."""
