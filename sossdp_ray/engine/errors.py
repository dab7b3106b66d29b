"""Errors of a cluster, which can be caught without importing Ray."""

LONGEST_CAUSE = 400  # characters


class ClusterError(ConnectionError, ValueError):
    """The cluster cannot be reached or used. Most often the address is wrong."""


def one_line(error: BaseException) -> str:
    text = " ".join(str(error).split()) or type(error).__name__
    half = LONGEST_CAUSE // 2  # a remote traceback names its cause last
    return text if len(text) <= LONGEST_CAUSE else f"{text[:half]} ... {text[-half:]}"
