"""Modules under the names that earlier pickles use. This folder is on the package's path."""
