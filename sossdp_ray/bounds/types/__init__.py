"""The price bound for clusters of several types, with fixed centres and outliers."""
