"""Forwards to the new place, until its importers have switched."""

from .filtered_fit import fit_filtered as fit_filtered
