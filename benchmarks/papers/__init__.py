"""The rule-based methods beside their papers. From benchmarks/, run `python -m papers`."""
