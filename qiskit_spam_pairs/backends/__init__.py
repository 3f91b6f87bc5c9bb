"""All that talks to a backend, a Sampler or a job. Internal."""
