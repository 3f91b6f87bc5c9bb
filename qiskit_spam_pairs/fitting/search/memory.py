"""Forwards to the new place, until its importers have switched."""

from ..flip_rates import mimics_of_memory as mimics_of_memory
