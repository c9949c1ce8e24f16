"""The inputs of the models.

Saved models depend on these definitions, and on `intervals.scale_features`. To change one, raise
`FEATURE_VERSION` and keep the old code for plans whose `feature_version` is lower.
"""

FEATURE_VERSION = 3
"""Version 3 adds the inputs of the structural model.

Version 1 has the same columns as 2, but its models were fitted on readings that had not been screened.
"""
