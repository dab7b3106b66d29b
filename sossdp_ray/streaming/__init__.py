"""k-means of data that no process holds whole. `solving.py` is the place to start reading."""
