"""Users' counts, results, circuits, observables and arguments, read into arrays. Internal."""
