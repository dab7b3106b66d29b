"""The SDP bound with fixed centres and outliers, for data in many columns."""
