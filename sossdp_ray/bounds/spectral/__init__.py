"""The spectral bound, tightened by the signs of Z between groups of points."""
