"""Showing a solve to people: in a terminal, and as a page."""
