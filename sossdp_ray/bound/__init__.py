"""The lower bound of one node: cuts, ADMM and the safe bound."""
