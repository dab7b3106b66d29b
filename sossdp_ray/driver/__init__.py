"""The loop that holds the upper bound and hands out the searches' tasks, and what it saves."""
