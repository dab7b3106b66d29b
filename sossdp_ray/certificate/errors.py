"""How a check fails."""


class UnsoundError(ValueError):
    """The certificate can be read, but does not prove what it should about this data."""


def require(condition: object, fault: str) -> None:
    if not condition:
        raise UnsoundError(fault)
