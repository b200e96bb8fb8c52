"""Other solvers, against which the benchmarks time this one."""
