"""Where results go, as a file for each recording or as a Parquet table, and which of them are current."""
