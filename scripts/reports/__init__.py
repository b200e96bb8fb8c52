"""The tables and figures that the docs make from the results of the suites."""
