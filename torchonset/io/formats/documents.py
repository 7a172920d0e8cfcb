"""Empty: the readers are in the files of their formats."""
