"""What lets the files and pickles of earlier releases open."""
