"""References for the problems in problems/ that have no closed form. They share no code with the package."""

from references import (
    control,
    coupled,
    curved,
    densities,
    engineering,
    jumps,
    notation,
    ranges,
    shapes,
    smooth,
    stiff,
    traps,
)

COMPUTED = smooth.COMPUTED | {f.__name__: f for f in jumps.ALL} | densities.COMPUTED | shapes.COMPUTED
COMPUTED |= stiff.COMPUTED | curved.COMPUTED | ranges.COMPUTED | notation.COMPUTED | traps.COMPUTED
COMPUTED |= engineering.COMPUTED | control.COMPUTED | coupled.COMPUTED
"""By the name of a problem, a function that gives points (n, coordinates) and the fields (n, F) there."""
