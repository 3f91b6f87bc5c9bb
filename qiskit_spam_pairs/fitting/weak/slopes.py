"""Forwards to the new place, until its importers have switched."""

from ..weak_effects import deviation_before_any_data as deviation_before_any_data
from ..weak_effects import mean_by_own_bit as mean_by_own_bit
from ..weak_effects import ones_among_others as ones_among_others
