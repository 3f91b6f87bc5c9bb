"""Undoing the readout model, exactly or block by block. Internal."""
