"""Sounds that hold no onset: noise, weather, traffic, crowds and the far sounds of a room."""
