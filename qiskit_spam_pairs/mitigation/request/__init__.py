"""What a correction is asked for: the readings, and an observable of them."""
