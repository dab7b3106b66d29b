"""The price bound as certificates of version 2 hold it. Only a resumed solve writes it."""
