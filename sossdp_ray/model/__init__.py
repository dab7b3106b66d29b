"""The problem, its reduction and its settings, and the contract between a search and the driver."""
