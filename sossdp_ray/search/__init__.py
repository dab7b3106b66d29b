"""The search for a proof: the tree, the subsets, and the driver loop over both."""
