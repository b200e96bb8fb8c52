"""Torch makes float32 of whatever has no dtype, and of integers times a float. No number may be rounded that way."""

import ast
import sys

import pytest
import torch
from helpers import COOLING, exactly_solved, package_modules, problem
from test_strict_device import KINDS, shorten_blocks
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

import lightning_pmsm as pmsm
from lightning_pmsm.geometry.random import Random

ROUNDING = {"linspace", "logspace", "full", "rand", "randn", "scalar_tensor"}


def rounds(node):
    """Whether a call makes floats by the default dtype, other than zeros and ones."""
    match node:
        case ast.Call(ast.Attribute(ast.Name("torch"), name), _, keywords) if "dtype" not in [k.arg for k in keywords]:
            has_float = any(isinstance(getattr(part, "value", None), float) for part in ast.walk(node))
            return name in ROUNDING or (name in ("tensor", "as_tensor") and has_float)
    return False


def test_every_tensor_that_could_be_rounded_is_made_with_a_dtype():
    examples = ["torch.full((1,), c)", "torch.tensor([0.1])", "torch.tensor([2])", "torch.rand(1, dtype=d)"]
    assert [rounds(ast.parse(code, mode="eval").body) for code in examples] == [True, True, False, False]
    assert not [f"{name}:{node.lineno}" for name, nodes in package_modules().items() for node in nodes if rounds(node)]


class Rounded(TorchFunctionMode):
    """Collects the package's lines that make fractions in float32 without asking for it."""

    def __init__(self):
        super().__init__()
        self.lines = set()

    def __torch_function__(self, function, types, arguments=(), keywords=None):
        result = function(*arguments, **keywords or {})
        if isinstance(result, torch.Tensor) and result.dtype == torch.float32 and not result.is_meta:
            caller, given = sys._getframe(1), tree_leaves((arguments, keywords))
            while caller.f_globals["__name__"] in ("torch._tensor", "torch.overrides", "torch.utils._device"):
                caller = caller.f_back
            asked = any(leaf is torch.float32 or getattr(leaf, "dtype", None) is torch.float32 for leaf in given)
            if caller.f_globals["__name__"].startswith("lightning_pmsm") and not asked and (result % 1 > 0).any():
                self.lines.add(f"{caller.f_globals['__name__']}:{caller.f_lineno}")
        return result


def test_no_output_passes_through_float32():
    solution = exactly_solved(problem(COOLING))
    with Rounded() as rounded:
        solution.output("maximum(u) + integral(u) + first_time(u(x=0.5) < 0.9)", D=0.3, a=[1, 1.1], t=0.1)
    assert not rounded.lines


def test_the_watch_sees_integers_that_are_divided():
    with Rounded() as rounded:
        Random("watched", template=torch.arange(1)).stratified(3)
    assert [line.partition(":")[0] for line in rounded.lines] == ["lightning_pmsm.geometry.random"]


@pytest.mark.filterwarnings("ignore:only derivatives")
@pytest.mark.parametrize("kind", [k if k == "pilot" else pytest.param(k, marks=pytest.mark.slow) for k in KINDS])
def test_no_run_passes_through_float32(kind, monkeypatch):
    keys, settings = KINDS[kind]
    shorten_blocks(monkeypatch)
    with Rounded() as rounded:
        pmsm.solve(problem(keys), **settings)
    assert not rounded.lines
