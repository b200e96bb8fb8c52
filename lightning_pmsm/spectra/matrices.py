"""The matrices A_k of Galerkin's method on splines: Σ μ^k A_k c = 0.

The splines are smooth enough for the equations as they are written, so nothing is integrated by parts. nitsche.py has
the terms on the walls. An equation of odd order on a line is tested with splines of a lower degree instead, which
leaves a row for each condition (the tau method of Lanczos, 1938).
"""

from lightning_pmsm.errors import InputError
from lightning_pmsm.geometry.operators import Operator
from lightning_pmsm.spectra.discretisation import Matrices, on_values
from lightning_pmsm.spectra.pencil import Term
from lightning_pmsm.spectra.walls import Walls

MASS = -1
"""The key of the matrix of ∫ v u, among the powers of μ. It leaves out the multipliers."""


def matrices_of(walls: Walls) -> Matrices:
    """Return the A_k, and the MASS."""
    system, nodes = walls.system, walls.system.inside
    volume = Operator([system.problem.system.volume], system.problem.scope)(nodes.points)[:, 0]
    masses = on_values({Term(f, f, (), MASS): volume for f, order in enumerate(system.pencil.orders) if order})
    if system.pencil.is_odd:
        tested = system.integrated(nodes, on_values(system.coefficients))
        return _with_conditions(tested, walls) | system.integrated(nodes, masses, on_trials=True)
    total = system.integrated(nodes, on_values(system.coefficients) | masses)
    for part in walls.integrands():
        for power, matrix in system.integrated(*part).items():
            total[power] = total.get(power, 0) + matrix
    return total


def _with_conditions(matrices: Matrices, walls: Walls) -> Matrices:
    """Fill the rows that the tests have left."""
    from scipy.sparse import coo_array

    system, ends = walls.system, [(wall.form, nodes.points) for wall, nodes, _ in walls.nodes if wall.form]
    row, size = sum(map(len, system.tests)), system.starts[-1]
    if (given := sum(form.rows for form, _ in ends)) != size - row:
        raise InputError(f"boundary: these equations need {size - row} condition(s) in all, not {given}")
    for form, point in ends:
        for term, value in form.at(point).items():
            numbers, jets = system.trials[term.field].at(system.placed(point, term.place), [term.beta])
            where = ([row + term.row] * numbers.shape[1], system.starts[term.field] + numbers[0].numpy())
            matrix = coo_array(((value * jets)[0, 0].numpy(), where), (size, size))
            matrices[term.power] = matrices.get(term.power, 0) + matrix
        row += form.rows
    return matrices
