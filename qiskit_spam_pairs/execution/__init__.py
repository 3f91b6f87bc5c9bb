"""Plan a run, submit it, and read back how it ran. Internal."""
