"""Worker processes, threads and stop signals. Nothing here knows of audio."""
