from torchonset.errors import UsageError


def command() -> None:
    """Not available yet."""
    raise UsageError("the benchmark command is not available yet")
