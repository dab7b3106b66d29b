"""Certificates: their format, and a checker that shares no code with the solver."""

FORMAT = "sossdp certificate"
VERSION = 5
# The lowest version that can state a problem is written, so that earlier checkers read it.
BASIC_VERSION = 3
GENERAL_VERSION = 4
