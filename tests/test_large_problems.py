"""The cost of long tables and long sums, counted in work and in memory."""

import weakref

import numpy as np
import pytest
import torch
from helpers import points_in, problem
from scipy.interpolate import NdBSpline, make_interp_spline
from torch.overrides import TorchFunctionMode

from lightning_pmsm.tables.interpolation import Table


def test_a_point_is_looked_up_among_few_of_a_long_tables_knots(monkeypatch):
    evaluate, knots_searched = NdBSpline.__call__, []

    def counting(spline, *arguments, **options):
        knots_searched.append(len(spline.t[0]))
        return evaluate(spline, *arguments, **options)

    monkeypatch.setattr(NdBSpline, "__call__", counting)
    t, wanted = np.linspace(0, 1, 10_000), np.random.default_rng(0).uniform(-1e-5, 1 + 1e-5, 3000)
    spline, whole = Table("t", t[:, None], np.sin(3000 * t)).spline(1), make_interp_spline(t, np.sin(3000 * t))
    for order in (0, 1):
        assert spline(wanted[:, None], (order,)) == pytest.approx(whole(wanted, order), abs=1e-7)
    assert max(knots_searched) < 1100


class LiveTensors(TorchFunctionMode):
    """Counts the most results of torch's operations that are alive at once."""

    def __init__(self):
        super().__init__()
        self.alive, self.most = weakref.WeakValueDictionary(), 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor):
            self.alive[id(result)] = result
            self.most = max(self.most, len(self.alive))
        return result


def test_the_terms_of_a_long_sum_are_never_all_in_memory():
    series = problem(exact="u = sum(sin(i*x)/i, i, 1, 60)")
    points = points_in(series)
    with LiveTensors() as tensors:
        values = series.exact(points)
    terms = torch.arange(1, 61)
    torch.testing.assert_close(values[:, 0], ((terms * points[:, :1]).sin() / terms).sum(1))
    assert tensors.most < 10
