"""Sparse points, solved without making them dense."""
