from torchonset.errors import UsageError


def command() -> None:
    """Not available yet."""
    raise UsageError("the plot command is not available yet")
