"""The solution for other tools: ONNX, torch.export, and a VTK time series."""

import importlib.util
import itertools
import secrets
import shutil
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.sax.saxutils import escape

import numpy as np
import torch
from numpy.typing import NDArray

from lightning_pmsm.errors import InputError
from lightning_pmsm.files import write_bytes, write_text, written_whole
from lightning_pmsm.geometry.axes import at_time
from lightning_pmsm.outputs.extent import warn_of_outside
from lightning_pmsm.results.choices import even_times
from lightning_pmsm.results.export.graphs import onnx_graph, torch_graph
from lightning_pmsm.results.shapes import TrueShape, in_picture
from lightning_pmsm.results.solution import Solution
from lightning_pmsm.results.vectors import vectors_of
from lightning_pmsm.sampling.counts import checked_count

SUFFIXES = (".onnx", ".pt2", ".pvd")
_MAX_CELLS, _MAX_FRAMES = 10**8, 10_000
_AT_ONCE = 50_000


def _require(extra: str, *modules: str) -> None:
    if any(importlib.util.find_spec(module) is None for module in modules):
        raise InputError(f"this format needs the '{extra}' extra; install it with: pip install {' '.join(modules)}")


def export_torch(solution: Solution, path: Path) -> None:
    """Write a program that `torch.export.load(path).module()` runs without this package."""
    write_bytes(path, torch_graph(solution))


def export_onnx(solution: Solution, path: Path) -> None:
    """Write one ONNX file with the input `points`, the output `fields`, and one more for each control."""
    _require("onnx", "onnx", "onnxscript")
    write_bytes(path, onnx_graph(solution))


def export_vtk(
    solution: Solution,
    path: Path,
    names: Sequence[str],
    fixed: Mapping[str, float],
    resolution: int | None,
    frames: int,
    overwrite: bool,
    extrapolate: bool = False,
) -> None:
    """Write a ParaView collection, and beside it a folder with an image of the `names` for each time.

    The image spans the first three axes that are not `fixed`; any further ones are held at the middle of the box.
    Curved axes are drawn in true space. Outside the solution values are NaN, and outside the domain hidden.
    A vector is one array too, of three Cartesian components along the image's axes. Fields on their own axes have
    an image for each set of those.
    """
    if not solution.problem.box.dimension:
        raise InputError("an ODE system has no space to draw; write its values with pmsm predict, or export .onnx")
    _require("vtk", "vtk")
    checked_count("--frames", frames, 1, _MAX_FRAMES)
    images = [_Image(solution, own, axes, fixed, resolution) for axes, own in _by_axes(solution, names).items()]
    folder = path.with_name(f"{path.stem}_frames")
    if folder.exists() and not (overwrite and folder.is_dir() and all(f.suffix == ".vti" for f in folder.iterdir())):
        raise InputError(f"{folder} exists; choose another name, or pass --force if it holds only an earlier export")
    root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
    collection, times = ElementTree.SubElement(root, "Collection"), even_times(solution.problem, frames)
    # An earlier export is replaced only when every file of this one is on the disk.
    staging = path.with_name(f".partial-{secrets.token_hex(4)}")
    try:
        with written_whole(path) as scratch:
            staging.mkdir()
            counts = Counter[str]()
            for (k, t), (part, image) in itertools.product(enumerate(times), enumerate(images)):
                frame = f"{k:04d}{f'-{part}' * bool(part)}.vti"
                write_text(staging / frame, image.text(t, extrapolate, counts))
                entry = {"timestep": repr(t or 0.0), "part": str(part), "file": f"{folder.name}/{frame}"}
                ElementTree.SubElement(collection, "DataSet", entry)
            warn_of_outside(counts, sum(len(image.positions) for image in images) * len(times), stacklevel=2)
            ElementTree.ElementTree(root).write(scratch, encoding="utf-8", xml_declaration=True)
        shutil.rmtree(folder, ignore_errors=True)
        staging.rename(folder)
    finally:
        shutil.rmtree(staging, ignore_errors=True)


def _by_axes(solution: Solution, names: Sequence[str]) -> dict[tuple[int, ...], list[str]]:
    """Group formulas by the axes over which they are shown. Those that have none join the first group."""
    problem, groups = solution.problem, dict[tuple[int, ...], list[str]]()
    for name in names:
        own = problem.coordinates_of(solution.operator([name]).expressions)
        groups.setdefault(tuple(k for k, axis in enumerate(problem.box.names) if axis in own), []).append(name)
    lacking = groups.pop((), [])
    groups.setdefault(next(iter(groups), (0,)), []).extend(lacking)
    return groups


class _Image:
    """Even places on the first three of some `axes` that are not `fixed`, for the formulas with these `names`."""

    def __init__(
        self,
        solution: Solution,
        names: Sequence[str],
        axes: Sequence[int],
        fixed: Mapping[str, float],
        count: int | None,
    ) -> None:
        box = solution.problem.box
        self._solution, self._names, self._axes = solution, names, [k for k in axes if k < box.space_dimension]
        self._free = free = ([axis for axis in axes if box.names[axis] not in fixed] or list(axes))[:3]
        self._count = count = (1024, 256, 64)[len(free) - 1] if count is None else count
        checked_count("--resolution", count, 2, int(_MAX_CELLS ** (1 / len(free))))
        ends = np.array([box.shown.lower, box.shown.upper])
        middle = np.array([fixed.get(name, own) for name, own in zip(box.names, ends.mean(0), strict=True)])
        self._shape = TrueShape.of(solution.problem.system, box, free, middle)
        self._bounds = self._shape.bounds if self._shape else ends[:, free]
        mesh = np.meshgrid(*np.linspace(self._bounds[0], self._bounds[1], count).T, indexing="ij")
        self._places = np.stack([values.ravel(order="F") for values in mesh], 1)
        self.positions, self._outside = np.tile(middle, (len(self._places), 1)), np.zeros(len(self._places), dtype=bool)
        if self._shape:
            self.positions, self._outside = self._shape.positions(self._places)
        else:
            self.positions[:, free] = self._places

    def text(self, t: float | None, extrapolate: bool, counts: Counter[str]) -> str:
        """Return its .vti file at a time, and add to the `counts` of the points outside the solution."""
        from vtkmodules.vtkCommonDataModel import vtkDataSetAttributes, vtkImageData

        solution, names, (lower, upper), flat = self._solution, self._names, self._bounds, 3 - len(self._free)
        image, points = vtkImageData(), at_time(torch.from_numpy(self.positions), t)
        image.SetDimensions(*[self._count] * len(self._free), *[1] * flat)
        image.SetOrigin(*lower, *[0.0] * flat)
        image.SetSpacing(*(upper - lower) / (self._count - 1), *[1.0] * flat)
        cut = torch.cat([solution.extent.removed(part, self._axes) for part in points.split(_AT_ONCE)]).numpy()
        cut, values = cut | self._outside, np.full((len(names), len(points)), np.nan)
        known = ~cut
        if not extrapolate:
            known[~cut] = ~solution.excludes(points[~cut], counts, self._axes).numpy()
        values[:, known] = solution.evaluate(points[known], solution.operator(names), extrapolate=True).T
        arrays = dict(zip(names, values, strict=True))
        for vector in (vector for vector in vectors_of(solution.problem) if set(vector.components) <= set(names)):
            components = np.stack([arrays[name] for name in vector.components], 1)
            arrays[vector.name] = in_picture(components, self._free, self._shape, self.positions, self._places)
        if solution.problem.cuts or self._shape:
            arrays[vtkDataSetAttributes.GhostArrayName()] = cut * np.uint8(vtkDataSetAttributes.HIDDENPOINT)
        return _image_text(image, arrays)


def _image_text(image: Any, arrays: Mapping[str, NDArray[Any]]) -> str:
    """Return the .vti text of an image with these values. Python writes it, as VTK does not raise on a full disk."""
    from vtkmodules.util.numpy_support import numpy_to_vtk
    from vtkmodules.vtkIOXML import vtkXMLImageDataWriter

    for name, column in arrays.items():
        array = numpy_to_vtk(column, deep=True)
        array.SetName(escape(name))  # VTK writes a name as it is, and a formula may hold < or >.
        image.GetPointData().AddArray(array)
    if vectors := [name for name, column in arrays.items() if column.ndim > 1]:
        image.GetPointData().SetActiveVectors(vectors[0])
    writer = vtkXMLImageDataWriter()
    writer.SetInputData(image)
    writer.WriteToOutputStringOn()
    writer.Write()
    return str(writer.GetOutputString())
