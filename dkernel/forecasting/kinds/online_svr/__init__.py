"""The online SVR kind."""
