"""k-medoids: a bound by prices on the rows, a tree that fixes medoids, and a search by swaps."""
