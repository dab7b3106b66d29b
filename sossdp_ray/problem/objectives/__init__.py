"""The objectives other than the sum of squares of coordinates."""
