"""A bound for many rows in few columns, from far fewer weighted corners of a lattice."""
