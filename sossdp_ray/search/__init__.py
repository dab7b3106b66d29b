"""The contract of a search, and the driver that races the searches and saves their state."""
