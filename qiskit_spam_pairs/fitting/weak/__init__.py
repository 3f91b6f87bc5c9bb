"""The effects that are too weak to name, estimated in sum."""
