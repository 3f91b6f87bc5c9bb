"""The Sampler, the Estimator, and the calibration that travels with their jobs. Internal."""
