"""Branch and bound on the label of each point, for a few points under any constraints."""
