"""The earlier home of `Verification`."""

from sossdp_ray.certificate.checking import Verification

__all__ = ["Verification"]
