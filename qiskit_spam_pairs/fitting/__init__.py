"""The moments of the counts, and the estimators that fit a model to them. Internal."""
