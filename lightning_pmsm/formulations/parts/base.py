"""What every part of a formulation knows."""

from dataclasses import dataclass

from lightning_pmsm.first_guess import FirstGuess
from lightning_pmsm.formulations.pilot import Pilot
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.smoothing import Smoothing


@dataclass(frozen=True, eq=False)
class Part:
    """A problem in its three forms, and what has been chosen or found for it. No part knows of the others."""

    posed: Problem
    """The problem as it was written."""
    unsmoothed: Problem
    """The same forward in time."""
    problem: Problem
    """The same as it is solved: with any smoothing, and for a density in log u."""
    guess: FirstGuess
    smoothing: Smoothing
    pilot: Pilot
