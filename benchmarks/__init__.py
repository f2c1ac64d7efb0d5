"""Speed and memory beside the peers. Run `python -m benchmarks [SUITE ...]` from the root of a checkout."""
