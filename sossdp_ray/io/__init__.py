"""Reading the files that people have, and writing results beside them."""
