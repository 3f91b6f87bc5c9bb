"""What the mitigator's methods do, from a user's data to the results. Internal."""
