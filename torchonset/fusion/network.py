from torchonset.networks.layers import fold_once

__all__ = ["fold_once"]
