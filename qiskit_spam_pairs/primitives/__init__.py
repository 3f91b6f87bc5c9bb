"""The Sampler and the Estimator, and the jobs that they submit. Internal."""
