"""What backends, jobs and results say about themselves. Internal."""
