"""Whether grids apply to a problem. Nothing here loads SciPy, so that `pmsm check` starts quickly."""

from importlib.util import find_spec

from lightning_pmsm.analysis.counting import count_conditions, lacking_conditions
from lightning_pmsm.analysis.posedness import ILL_POSED, is_ill_posed
from lightning_pmsm.first_guess import FirstGuess
from lightning_pmsm.grid.layout import NoGridError, layouts_of
from lightning_pmsm.problem.problem import Problem


def why_no_grid(problem: Problem, guess: FirstGuess) -> str:
    """Return the reason why grids do not apply to a forward problem, if its formulas show one."""
    try:
        layouts_of(problem)
    except NoGridError as reason:
        return str(reason)
    if guess.characteristics.sharp or guess.fronts:
        return "a grid takes no shock, nor any jump that nothing smooths"
    if problem.span and not find_spec("sksundae"):
        return (
            "a grid's time steps need scikit-sundae, which has no wheel for Linux on Arm; "
            "install SUNDIALS with SuperLU_MT, and then pip install scikit-sundae; see docs/grids.md"
        )
    return ILL_POSED if is_ill_posed(problem) else lacking_conditions(count_conditions(problem))
