"""Forwards to the new place, until its importers have switched."""

from ..pattern_search import FALSE_DISCOVERY_CHANCE as FALSE_DISCOVERY_CHANCE
