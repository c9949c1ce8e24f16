"""The response of load to a covariate."""
