"""From a model and readings to corrected results. Internal."""
