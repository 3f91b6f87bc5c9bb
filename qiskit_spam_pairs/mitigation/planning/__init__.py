"""Which part of the model a request needs, and which method serves it."""
