"""Architectures by name. A network maps the frames of its inputs to named outputs."""
