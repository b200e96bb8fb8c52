"""The state of least energy of a nonlinear equation, A c + N(c) = μ B c with a normalisation.

The steps are those of Euler's backward rule for the flow in imaginary time (Bao and Du, 2004), linearised:

    (J - μB + B/τ) δc - δμ B c = -(A c + N(c) - μ B c),     c · M δc = 0,     J = A + ∂N/∂c.

They lower the energy, and become Newton's as τ grows. A saddle is left along the mode on which it is unstable.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from lightning_pmsm.errors import InputError
from lightning_pmsm.spectra.discretisation import Discretisation, on_values
from lightning_pmsm.spectra.matrices import MASS
from lightning_pmsm.spectra.normalisation import Normalisation
from lightning_pmsm.spectra.pencil import Term
from lightning_pmsm.spectra.search import Eigenpairs, Search, balanced, factorised
from lightning_pmsm.tables.arrays import Array

_MOST_STEPS, _MOST_ESCAPES, _SETTLED = 60, 3, 1e-6
_LONGEST = 0.25
"""A step changes the state by at most this share of it."""


class GroundStateFlow:
    """The flow on the splines that are present."""

    def __init__(self, system: Discretisation, matrices: Mapping[int, Any], size: float) -> None:
        if max(matrices) > 1:
            raise InputError("eigenvalue: a nonlinear equation has to be linear in it")
        self._system, self._normalisation, self._size = system, Normalisation(system), size
        self._is_positive = system.pencil.orders == [2]
        """Whether the ground state has no node, so that a long step must not make one."""
        self._a, self._b, self._mass, self.steps = matrices[0], -matrices[1], matrices[MASS], 0

    def _whole(self, c: Array) -> torch.Tensor:
        whole = torch.zeros(len(self._system.present), dtype=torch.float64)
        whole[torch.from_numpy(self._system.present)] = torch.from_numpy(c)
        return whole

    def _linearised(self, c: Array) -> tuple[Array, Any]:
        """Return A c + N(c), and J. The splines add up to one, so the rows of ∫ v N u add up to ∫ v N."""
        system, operator = self._system, self._system.pencil.nonlinear_part
        jets = system.values(self._whole(c)[:, None], system.inside.points, operator.basis.indices)[..., 0]
        values, slopes = (part.nan_to_num(0, 0, 0) for part in operator.at(system.inside.points).linearised(jets))
        terms = {Term(e, f, operator.basis.indices[k], 0): slopes[e, k, :, f] for e, k, f in operator.dependencies}
        terms |= {Term(e, e, (), 1): own for e, own in enumerate(values.T)}
        matrices, kept = system.integrated(system.inside, on_values(terms)), system.present
        return self._a @ c + matrices[1].sum(1)[kept], self._a + matrices[0][kept][:, kept]

    def _normalised(self, c: Array) -> Array:
        return c * self._normalisation.factor(self._whole(c)).real

    def _settled(self, c: Array) -> tuple[Array, float, Any, bool]:
        from scipy.sparse import diags_array

        c, rate = self._normalised(c), None
        for k in range(_MOST_STEPS):
            (force, jacobian), inertia, weights = self._linearised(c), self._b @ c, self._mass @ c
            value, self.steps = c @ force / (c @ inertia), self.steps + 1
            rate = rate or abs(c @ (jacobian @ c) / (c @ inertia) - value) + self._size
            for _ in range(20):
                left, right = balanced(matrix := jacobian + (rate - value) * self._b)
                solve = factorised(diags_array(left) @ matrix @ diags_array(right))
                descent, along = (right * solve(left * own) for own in (value * inertia - force, inertia))
                step = descent - along * (weights @ descent) / (weights @ along)
                if (length := np.sqrt(step @ (self._mass @ step) / (c @ weights))) < _LONGEST:
                    break
                rate *= 4
            c = np.abs(c + step) if self._is_positive and k < _MOST_STEPS // 5 and length > _LONGEST / 5 else c + step
            c, rate = self._normalised(c), max(rate / (3 if length > _LONGEST / 10 else 30), 1e-9 * self._size)
            if length < _SETTLED and rate < self._size / 10:
                break
        force, jacobian = self._linearised(c)
        return c, c @ force / (c @ (self._b @ c)), jacobian, bool(length < _SETTLED)

    def __call__(self, start: Array) -> Eigenpairs:
        """Descend from a state. At a minimum, J - μB is positive on all changes that keep the normalisation.

        It may be negative on one mode, if c · M (J - μB)⁻¹ B c is negative too (Vakhitov and Kolokolov, 1973).
        """
        for _ in range(_MOST_ESCAPES):
            c, value, jacobian, is_settled = self._settled(start)
            search = Search({0: jacobian, 1: -self._b}, np.zeros(len(c), bool), abs(value) + self._size)
            values, vectors, _ = search(2, 1, None, None, True)
            is_below = values.real < value - 1e-4 * (values[2] - values[0]).real
            barred = int(is_below[0] and (self._mass @ c) @ factorised(jacobian - value * self._b)(self._b @ c) < 0)
            if (is_stable := not is_below[barred]) or not is_settled:
                break
            away = (vectors[:, barred] / vectors[np.abs(vectors[:, barred]).argmax(), barred]).real
            start = c + away * np.sqrt(c @ (self._mass @ c) / (away @ (self._mass @ away))) / 2
        return Eigenpairs(np.array([value], complex), c[:, None].astype(complex), bool(is_settled and is_stable))
