"""Certificates: their format, and a checker that shares no code with the solver."""

FORMAT = "sossdp certificate"
VERSION = 4
BASIC_VERSION = 3  # is written unless a constraint needs more, so that earlier checkers read it
