"""The version number of the rule-based methods' curves, by which a stored head gets those it learnt from."""

# Raise it whenever the local stage of a method changes, and keep the old recipe in stored/methods.py.
REVISION = 2
