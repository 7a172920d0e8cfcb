from torchonset.errors import UsageError


def command() -> None:
    """Not available yet."""
    raise UsageError("the stream command is not available yet")
