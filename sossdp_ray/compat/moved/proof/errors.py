"""The earlier home of `UnsoundError`."""

from sossdp_ray.certificate.errors import UnsoundError

__all__ = ["UnsoundError"]
