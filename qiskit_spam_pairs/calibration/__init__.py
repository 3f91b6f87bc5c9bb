"""From neighbourhoods to prepared states, and from their counts to a model. Internal."""
