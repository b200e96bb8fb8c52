"""The suites of docs/benchmarks.md: which runs each makes, and how their results are kept."""
