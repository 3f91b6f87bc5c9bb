"""From a calibration's jobs or ``ExperimentData`` to its fit. Internal."""
