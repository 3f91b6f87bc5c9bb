"""How a job reaches the Sampler or the backend that runs it."""
