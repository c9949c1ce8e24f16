"""The default kind."""
