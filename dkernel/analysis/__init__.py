"""What explains a fleet: the response of load to a covariate, and clusters of daily profiles."""
