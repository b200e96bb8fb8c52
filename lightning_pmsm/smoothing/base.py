"""The interface of the ways to smooth an equation."""

from typing import ClassVar

from torch import Tensor, nn

from lightning_pmsm.analysis.scales import Scales
from lightning_pmsm.estimation.verdict import Cause
from lightning_pmsm.first_guess import FirstGuess
from lightning_pmsm.problem.problem import Problem


class Smoother:
    """A change to the equations that makes the solution smoother, and that vanishes with its `size`.

    Training finds the solution with a broad smoothing, and follows it while that is halved: a continuation method.
    """

    name: ClassVar[str]
    """This is its key in checkpoints and in the verdict."""
    holds_shocks: ClassVar[bool] = False
    """Whether it stands for jumps, whose errors count in the L1 norm, and which rows must be put into."""

    def first_size(self, problem: Problem, guess: FirstGuess, width: float) -> float:
        """Return the size that smooths over this share of the domain or the field, or zero if none is needed."""
        raise NotImplementedError

    def size_after(
        self, problem: Problem, guess: FirstGuess, width: float, trained: nn.Module, scales: Scales, points: Tensor
    ) -> float:
        """Return the size that a trained network shows to be needed from now on, if the formulas did not."""
        return 0.0

    def applied(self, problem: Problem, guess: FirstGuess, size: float) -> Problem:
        """Return the problem with the smoothed equations."""
        raise NotImplementedError

    def easing(self, guess: FirstGuess, size: float, t: float | None, duration: float) -> int:
        """Tell how many halvings a new network that starts at t should take to come down to this size."""
        return 0

    def weights(self, network: nn.Module, points: Tensor, problem: Problem, scales: Scales) -> Tensor:
        """Return factors (n,) of at most one for the equations' residuals."""
        return points.new_ones(len(points))

    def flaw(self, guess: FirstGuess, size: float) -> Cause | None:
        """Tell why a solution with this size, which may be zero, cannot be right."""
        return None

    def describe(self, size: float) -> str:
        """Return the line that `pmsm check` prints."""
        raise NotImplementedError
