"""Certificates: their format, and a checker that shares no code with the solver."""

FORMAT = "sossdp certificate"
VERSION = 3
