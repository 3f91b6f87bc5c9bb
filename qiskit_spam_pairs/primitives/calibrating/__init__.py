"""The calibration that runs beside a user's jobs."""
