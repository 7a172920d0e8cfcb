"""Empty: see `torchonset.tools.overview`."""
