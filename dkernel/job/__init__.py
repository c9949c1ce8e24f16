"""The job file's schema: a module for each of its tables."""
