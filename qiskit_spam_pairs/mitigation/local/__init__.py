"""The local method, block by block at any width."""
