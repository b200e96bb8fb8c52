"""What the witnesses tell the verdict."""

from collections.abc import Sequence

from lightning_pmsm.estimation.bars import LINEAR
from lightning_pmsm.estimation.estimate import MOST_ERROR, Estimate, sizes_of
from lightning_pmsm.estimation.measurement import Measurement, worst_ratio
from lightning_pmsm.estimation.verdict import Cause, Check, Circumstances, allowed_error
from lightning_pmsm.estimation.witness.neglect import Neglects
from lightning_pmsm.estimation.witness.weak_form import smooth_error
from lightning_pmsm.networks.piecewise import Piecewise
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.sampling.features import Feature


def witness_check(
    problem: Problem,
    networks: Piecewise,
    measured: Sequence[Measurement],
    floating: Sequence[int],
    features: Sequence[Feature],
    run: Circumstances,
    on_polynomials: bool = True,
) -> Check:
    """Hold the larger of the errors that the two witnesses find against the networks of a forward problem.

    An integral ties each point to all others, which the weak form does not know, so it is not asked of such equations.
    """
    if (estimate := Estimate.of(measured).error) > LINEAR:  # It is known to be wrong, and has no error bars.
        return Check()
    sizes, fields = sizes_of(measured), len(problem.real_fields)
    matters, is_asked = 2 * max(allowed_error(run.tolerance), estimate), on_polynomials and problem.is_local
    smooth = smooth_error(problem, networks, sizes, floating, matters) if is_asked else [0.0] * fields
    by_field = [min(worst_ratio([error], [size]), MOST_ERROR) for error, size in zip(smooth, sizes, strict=False)]
    neglect = Neglects(problem, networks, sizes).worst(features)
    error, advice = max(*by_field, neglect.error), ["a smaller tolerance", run.more_work]
    if neglect.error >= max(by_field):
        words = f"the answer leaves out {neglect.what}"
    else:
        field = problem.real_fields[by_field.index(error)]
        words = f"its balances and weak residuals show an error of {error:.0e} in {field}, which training does not see"
    overrules = not run.allows(error) and error > 2 * estimate
    return Check({"witness_error": error}, flaw=Cause(words, advice) if overrules else None, least_error=error)
