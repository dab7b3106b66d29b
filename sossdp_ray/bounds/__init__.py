"""The lower bounds: one folder for each search, the SDP that two share, and the list of them."""
