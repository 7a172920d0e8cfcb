from torchonset.errors import UsageError


def command() -> None:
    """Not available yet."""
    raise UsageError("the slice command is not available yet")
