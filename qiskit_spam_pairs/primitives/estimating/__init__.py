"""What is the Estimator's own: bases, shots, precision and means."""
