"""Joining onset cues: the decision rule and the trainable head."""
