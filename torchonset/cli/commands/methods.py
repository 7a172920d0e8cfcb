def command() -> None:
    """List the detection methods."""
    from torchonset.methods import DEFAULT_METHOD, METHODS

    width = max(map(len, METHODS))
    for name, method in METHODS.items():
        print(f"{name:{width}}  {method.summary}{' (the default)' if name == DEFAULT_METHOD else ''}")
