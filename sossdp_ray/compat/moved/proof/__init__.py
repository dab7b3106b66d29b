"""The earlier name of `sossdp_ray.certificate`."""
