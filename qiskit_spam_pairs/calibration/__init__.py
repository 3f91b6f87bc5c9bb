"""Which states to prepare, and the model and the verdict that their counts give. Internal."""
