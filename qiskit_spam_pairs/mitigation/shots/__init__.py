"""Corrected shots: as many strings again, distributed as they were before the readout."""
