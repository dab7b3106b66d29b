"""The user's data, constraints and settings, and their reduction to an instance."""
