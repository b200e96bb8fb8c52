"""How far a reachable set can be trusted, from paths that start evenly in the focus with the whole time to go.

The value claims the states above zero for a player who avoids the target, and those below for one who seeks it. A state
fails if the closed loop ends on the other side of zero. The failures among the claimed are binomial, with the bound
of Clopper and Pearson (1934). Beyond the level of the worst of N starts, at most 1 - (1 - confidence)^(1/N) of all
states fail (Campi and Garatti, 2008).
"""

from torch import Tensor, nn

from lightning_pmsm.estimation.verdict import Check
from lightning_pmsm.formulations.closed_loop.design import design_of
from lightning_pmsm.formulations.closed_loop.rollouts import feedback, followed
from lightning_pmsm.formulations.paths.process import Process
from lightning_pmsm.geometry.random import Random

_CONFIDENCE = 0.99
_COORDINATES, _FEWEST_STARTS = 20_000, 500


def safety_check(process: Process, network: nn.Module) -> Check:
    """Return the entry `reachable_set`, if the value changes its sign in the focus."""
    problem, random = process.equation.problem, Random("safety", template=next(network.parameters()))
    count = max(_COORDINATES // len(problem.coordinates), _FEWEST_STARTS)
    starts = process.in_focus(count, (process.span[1],) * 2, random)
    if (values := network(starts)[:, 0].detach()).min() >= 0 or values.max() <= 0:
        return Check()
    costs = followed([(process.equation, feedback(network))], starts, 2 * design_of(problem).steps).costs[0]
    sides = {"above": _claim(1, values, costs), "below": _claim(-1, values, costs)}
    beyond = 1 - (1 - _CONFIDENCE) ** (1 / count)
    return Check({"reachable_set": sides | {"unsafe_at_most": beyond, "confidence": _CONFIDENCE}})


def _claim(side: int, values: Tensor, costs: Tensor) -> dict[str, float]:
    from scipy.stats import beta

    values, claimed = side * values, int((side * values > 0).sum())
    failed = values[(values > 0) & ~(side * costs > 0)].tolist()
    bound = beta.ppf(_CONFIDENCE, len(failed) + 1, claimed - len(failed)) if len(failed) < claimed else 1.0
    level = max(failed, default=0.0)
    return {
        "share": claimed / len(values),
        "failing": len(failed) / claimed,
        "failing_at_most": float(bound),
        "safe_level": side * level + 0.0,
        "safe_share": int((values > level).sum()) / len(values),
    }
