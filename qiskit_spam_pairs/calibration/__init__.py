"""A model with its evidence, and the steps that lead there. Internal."""
