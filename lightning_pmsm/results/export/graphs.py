"""The solution as a graph that runs without this package, in ONNX or in torch.export's format.

A graph is built in memory and compared with `predict` before it is written. Torch's own writer would abort the process
on a full disk.
"""

import importlib.util
import io
import json
import logging
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor, nn
from torch.fx.experimental.proxy_tensor import make_fx

from lightning_pmsm.errors import InputError, shorten
from lightning_pmsm.geometry.axes import at_time
from lightning_pmsm.geometry.operators import Operator
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.networks.approximation import frozen
from lightning_pmsm.problem.variables import Control
from lightning_pmsm.results.export.onnx_operators import Float64Mode, Float64Operators
from lightning_pmsm.results.folder import RunFolder
from lightning_pmsm.results.solution import Solution
from lightning_pmsm.symbolic import algebra
from lightning_pmsm.symbolic.basis import autograd_jets

_CHECKED_POINTS = 500
_TRACED_POINTS = 5
_AGREEING = 0.95
"""A feedback law agrees with `predict` at this share of the points. Where it switches, rounding decides."""
_NOT_WRITTEN = ", so nothing was written"


class _FirstColumns(nn.Module):
    def __init__(self, network: nn.Module, count: int) -> None:
        super().__init__()
        self.network, self._count = network, count

    def forward(self, points: Tensor) -> Tensor:
        return self.network(points)[:, : self._count]


def _names(solution: Solution) -> list[str]:
    """Name the real columns of `predict`, which has no parameter that an event sets."""
    return [name for name in solution.problem.real_outputs if name not in solution.problem.switched]


def _fields_of(solution: Solution) -> nn.Module:
    return _FirstColumns(solution.network, len(_names(solution)))


def torch_graph(solution: Solution) -> bytes:
    """Return a program that `torch.export.load(path).module()` runs."""
    points, content = _checked_points(solution), io.BytesIO()
    with _refused_on_failure("torch.export cannot hold this solution"):
        torch.export.save(_traced(_fields_of(solution), points), content, extra_files=_column_names(solution))
        with torch.no_grad():
            values = torch.export.load(io.BytesIO(content.getvalue())).module()(points)
    _require_agreement(solution, points, values)
    return content.getvalue()


def onnx_graph(solution: Solution) -> bytes:
    """Return an ONNX model with the input `points`, the output `fields`, and one for each control's feedback law."""
    if controls := solution.problem.controls:
        try:
            return _checked_onnx(solution, controls)
        except InputError as error:
            reason = str(error).replace(_NOT_WRITTEN, "")
            warnings.warn(
                f"the file lacks the controls, which pmsm predict --derivatives gives: {reason}", stacklevel=1
            )
    return _checked_onnx(solution, ())


def _checked_onnx(solution: Solution, controls: Sequence[Control]) -> bytes:
    points, names = _checked_points(solution), [control.name for control in controls]
    if any(algebra.table_calls_in(control.law) for control in controls):
        raise InputError("a feedback law needs a search or a table, which ONNX cannot hold")
    with _refused_on_failure("ONNX cannot hold this solution"):
        network = _with_laws(solution, points) if controls else _fields_of(solution)
        content = _onnx_model(network, points, _column_names(solution), names)
    if importlib.util.find_spec("onnxruntime") is None:
        warnings.warn("the file was not compared with predict; pip install onnxruntime to have that done", stacklevel=1)
        return content

    import onnxruntime

    with _refused_on_failure("onnxruntime cannot run this solution"):
        session = onnxruntime.InferenceSession(content, providers=["CPUExecutionProvider"])
        values, *laws = session.run(["fields", *names], {"points": points.numpy()})
    _require_agreement(solution, points, torch.from_numpy(values))
    for name, law in zip(names, laws, strict=True):
        expected = solution.derivatives(points, name, extrapolate=True)[:, 0]
        digits, size = torch.finfo(points.dtype).eps ** 0.5, np.median(np.abs(np.nan_to_num(expected)))
        if np.isclose(law, expected, digits, digits * size, equal_nan=True).mean() < _AGREEING:
            raise InputError(f"the exported {name} differs from predict")
    return content


def _with_laws(solution: Solution, points: Tensor) -> nn.Module:
    """Record the fields and the feedback laws as plain operations, with autograd's steps for the derivatives."""
    laws = Operator([control.law for control in solution.problem.controls], solution.problem.scope)
    network = frozen(solution.network)

    def outputs(z: Tensor) -> tuple[Tensor, ...]:
        with Float64Mode():
            jets = autograd_jets(network, z.detach().requires_grad_(), laws.basis).detach()
            return jets[0], *laws(z, jets).unbind(1)

    example = points[:_TRACED_POINTS].clone()
    return make_fx(outputs, tracing_mode="symbolic", _allow_non_fake_inputs=True)(example)


def _onnx_model(network: nn.Module, points: Tensor, metadata: dict[str, str], controls: Sequence[str] = ()) -> bytes:
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)  # It reports every optional package that it lacks.
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        traced = _traced(Float64Operators(network), points)
        # The optimizer drops a term such as + 1e-10 and a factor such as 1.000001, as if they were 0 and 1.
        program = torch.onnx.export(
            traced, input_names=["points"], output_names=["fields", *controls], optimize=False, verbose=False
        )
    assert program is not None
    for node in program.model.graph:
        node.metadata_props.clear()  # These are stack traces, with the paths of this machine.
    program.model.metadata_props.update(metadata)
    return bytes(program.model_proto.SerializeToString())


def _traced(network: nn.Module, points: Tensor) -> torch.export.ExportedProgram:
    """Trace the network as a graph from n points to fields (n, F), for any n."""
    example = points[:_TRACED_POINTS].clone()
    return torch.export.export(network, (example,), dynamic_shapes=({0: torch.export.Dim("n")},))


def _column_names(solution: Solution) -> dict[str, str]:
    return {
        "coordinates": json.dumps(solution.problem.coordinates),
        "fields": json.dumps(_names(solution)),
    }


def _checked_points(solution: Solution) -> Tensor:
    """Return uniform points and some of the run's samples, which find a narrow peak, in the network's dtype."""
    problem = solution.problem
    points = problem.box.points(_CHECKED_POINTS, problem.span, Random("export"))
    if (
        solution.run_dir
        and not solution.setting
        and (samples := RunFolder(solution.run_dir).read_samples(problem.box.dimension))
    ):
        times, positions = samples
        t = torch.from_numpy(times.repeat(positions.shape[1])) if problem.span else None
        rows = at_time(torch.from_numpy(positions).flatten(0, 1), t)
        rows = rows[rows.isfinite().all(1)]
        points = torch.cat([points, rows[:: len(rows) // _CHECKED_POINTS + 1]])
    return points.to(solution.network.handovers).contiguous()


def _require_agreement(solution: Solution, points: Tensor, values: Tensor) -> None:
    """Refuse a graph unless it shares at least half of its dtype's digits with `predict`, in every field."""
    expected = torch.from_numpy(solution.derivatives(points, _names(solution), extrapolate=True))
    relative_tolerance = torch.finfo(points.dtype).eps ** 0.5
    for column, name in enumerate(_names(solution)):
        exported, predicted = values[:, column].double(), expected[:, column]
        size = max(predicted.nan_to_num(0, 0, 0).abs().max().item(), solution.formulation.guess.scales.scale[column])
        if not torch.allclose(exported, predicted, rtol=0, atol=relative_tolerance * size, equal_nan=True):
            raise InputError(
                f"the exported {name} differs from predict by {(exported - predicted).abs().max():.1e}, where its size "
                f"is {size:.1e}, so nothing was written; try the other of .onnx and .pt2, or pmsm predict"
            )


@contextmanager
def _refused_on_failure(reason: str) -> Iterator[None]:
    """Turn an exporter's or a runtime's error into one message. Their exceptions have no common base."""
    try:
        yield
    except (OSError, MemoryError):
        raise
    except Exception as error:
        raise InputError(f"{reason}{_NOT_WRITTEN}: {shorten(error.__cause__ or error, 300)}") from None
