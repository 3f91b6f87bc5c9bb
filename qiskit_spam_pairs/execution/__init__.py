"""Plan a run, refuse what would fail, and submit the rest. Internal."""
