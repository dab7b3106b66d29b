"""The subset bound: if each point's weight is split among subsets, their optima sum to a bound."""
