"""Each figure beside a baseline from the same run. See `python -m benchmarks --help`."""
