"""The search for the effects that the data can name."""
