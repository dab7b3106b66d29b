"""The price bound: a price for each point, less the most that any one cluster can earn."""
