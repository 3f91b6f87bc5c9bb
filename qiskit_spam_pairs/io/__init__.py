"""Where outside data is parsed and bit order is settled. Internal."""
