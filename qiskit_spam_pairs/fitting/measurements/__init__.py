"""What a calibration's circuits measured, before any model is fitted."""
