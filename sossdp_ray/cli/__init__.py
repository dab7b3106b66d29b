"""The `sossdp` command."""
