"""What `check` and the verdict say of the walls that stand for infinite ends."""

from collections.abc import Sequence

from torch import nn

from lightning_pmsm.analysis.horizon import arrival
from lightning_pmsm.estimation.estimate import MOST_ERROR
from lightning_pmsm.estimation.measurement import Measurement, variation, worst_ratio
from lightning_pmsm.estimation.verdict import Cause, Check, Circumstances
from lightning_pmsm.problem.problem import Problem


def describe_horizon(problem: Problem) -> list[str]:
    """Say how far out the solver looks on each infinite axis."""
    axes = (problem.box.axes[k] for k in sorted({wall.face[0] for wall in problem.horizon}))
    return [f"horizon    {axis.name} is solved from {axis.lower:.3g} to {axis.upper:.3g}" for axis in axes]


def horizon_check(problem: Problem, networks: nn.Module, measured: Sequence[Measurement], run: Circumstances) -> Check:
    """Count what reaches the far walls as an error. In time, it is taken to fade as much again on its way back."""
    sizes = variation([slab for piece in measured for slab in piece.slabs])[: len(problem.real_fields)]
    share = min(worst_ratio(arrival(problem, networks).tolist(), sizes), MOST_ERROR)
    error = share**2 if problem.span else share
    words = "the solution reaches the walls that stand for the infinite ends"
    flaw = Cause(words, ["a wider focus, which moves them out", "finite ends, with conditions of your own"])
    return Check({"horizon_error": error}, shortfall=None if run.allows(error) else flaw, least_error=error)
