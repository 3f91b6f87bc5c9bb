"""Forwards to the new place, until its importers have switched."""

from ..pairs import PairScreen as PairScreen
from ..pairs import screen_pairs as screen_pairs
