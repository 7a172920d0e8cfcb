"""The jobs of benchmarks/gpu.py. They use only the documented names and the command line."""
