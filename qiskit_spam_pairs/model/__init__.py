"""The immutable readout model, its dense matrix and the norms. Internal."""
