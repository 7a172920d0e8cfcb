"""The version number of the rule-based methods, by which a stored head gets those it was trained on."""

# Raise it whenever a method's curves change, and keep the old recipe in recipes/retired.py.
REVISION = 2
