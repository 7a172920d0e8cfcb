"""The recordings and clips that training draws from."""
