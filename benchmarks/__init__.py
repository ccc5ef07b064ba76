"""Quality, time and memory beside other libraries. Run ``python -m benchmarks --help``."""
