"""The exact incremental solver of the online SVR."""
