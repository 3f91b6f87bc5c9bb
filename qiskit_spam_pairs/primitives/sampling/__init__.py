"""What is the Sampler's own: its request, and its corrected results."""
