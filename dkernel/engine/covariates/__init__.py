"""From a store to the covariates that a series sees: which sites, which issues, and what stands in for gaps."""
