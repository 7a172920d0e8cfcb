"""Labelled audio made from nothing but soundfonts and signal models."""
