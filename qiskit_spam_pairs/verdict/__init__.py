"""How well a model holds up, and what a user should know about it. Internal."""
