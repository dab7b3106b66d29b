"""`python -m sossdp_ray` is the `sossdp` command."""

from sossdp_ray.cli.main import entry

entry()
