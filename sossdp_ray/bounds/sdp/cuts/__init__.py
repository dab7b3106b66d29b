"""Valid inequalities on Z: one file for each family, and the pool that a node holds."""
