"""One column: optimal clusters are intervals, which a dynamic programme finds."""
