"""The weak form of a steady problem on coarse splines: it gives a network its scales, its start and its weak rows."""
