"""What it takes to open the files that earlier releases stored. Only loaders call it."""
