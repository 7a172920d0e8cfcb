"""The names that callers still import from here. They live in `io.stopping`."""

from torchonset.io.stopping import Stopped, raise_if_stopped, stopping_cleanly

__all__ = ["Stopped", "raise_if_stopped", "stopping_cleanly"]
