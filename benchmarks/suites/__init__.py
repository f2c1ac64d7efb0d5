"""One module a suite. Each function whose name starts with `bench_` is a case."""
