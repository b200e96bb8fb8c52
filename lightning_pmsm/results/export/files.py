"""The solution for other tools: ONNX, torch.export, and a VTK time series."""

import importlib.util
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
    A vector is one array too, of three Cartesian components along the image's axes.
    """
    if not solution.problem.box.dimension:
        raise InputError("an ODE system has no space to draw; write its values with pmsm predict, or export .onnx")
    _require("vtk", "vtk")
    from vtkmodules.vtkCommonDataModel import vtkDataSetAttributes, vtkImageData

    problem, box = solution.problem, solution.problem.box
    free = [axis for axis, name in enumerate(box.names) if name not in fixed][:3]
    count = (1024, 256, 64)[len(free) - 1] if resolution is None else resolution
    checked_count("--resolution", count, 2, int(_MAX_CELLS ** (1 / len(free))))
    checked_count("--frames", frames, 1, _MAX_FRAMES)
    folder = path.with_name(f"{path.stem}_frames")
    if folder.exists() and not (overwrite and folder.is_dir() and all(f.suffix == ".vti" for f in folder.iterdir())):
        raise InputError(f"{folder} exists; choose another name, or pass --force if it holds only an earlier export")

    middle = [
        fixed.get(name, (a + b) / 2) for name, a, b in zip(box.names, box.shown.lower, box.shown.upper, strict=True)
    ]
    shape = TrueShape.of(problem.system, box, free, np.array(middle))
    lower, upper = shape.bounds if shape else (np.array(box.shown.lower)[free], np.array(box.shown.upper)[free])
    mesh = np.meshgrid(*np.linspace(lower, upper, count).T, indexing="ij")
    places = np.stack([values.ravel(order="F") for values in mesh], 1)
    x, outside = np.tile(middle, (len(places), 1)), np.zeros(len(places), dtype=bool)
    if shape:
        x, outside = shape.positions(places)
    else:
        x[:, free] = places
    image, flat = vtkImageData(), 3 - len(free)
    image.SetDimensions(*[count] * len(free), *[1] * flat)
    image.SetOrigin(*lower, *[0.0] * flat)
    image.SetSpacing(*(upper - lower) / (count - 1), *[1.0] * flat)
    root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
    collection = ElementTree.SubElement(root, "Collection")
    operator = solution.operator(names)
    vectors = [vector for vector in vectors_of(problem) if set(vector.components) <= set(names)]
    # An earlier export is replaced only when every file of this one is on the disk.
    staging = path.with_name(f".partial-{secrets.token_hex(4)}")
    try:
        with written_whole(path) as scratch:
            staging.mkdir()
            counts = Counter[str]()
            for k, t in enumerate(even_times(problem, frames)):
                points = at_time(torch.from_numpy(x), t)
                cut = torch.cat([box.removed(part) for part in points.split(_AT_ONCE)]).numpy() | outside
                values = np.full((len(names), len(points)), np.nan)
                known = ~cut
                if not extrapolate:
                    known[~cut] = ~solution.excludes(points[~cut], counts).numpy()
                values[:, known] = solution.evaluate(points[known], operator, extrapolate=True).T
                arrays = dict(zip(names, values, strict=True))
                for vector in vectors:
                    components = np.stack([arrays[name] for name in vector.components], 1)
                    arrays[vector.name] = in_picture(components, free, shape, x, places)
                if problem.cuts or shape:
                    arrays[vtkDataSetAttributes.GhostArrayName()] = cut * np.uint8(vtkDataSetAttributes.HIDDENPOINT)
                write_text(staging / f"{k:04d}.vti", _image_text(image, arrays))
                frame = f"{folder.name}/{k:04d}.vti"
                ElementTree.SubElement(collection, "DataSet", timestep=repr(t or 0.0), file=frame)
            warn_of_outside(counts, len(x) * len(collection), stacklevel=2)
            ElementTree.ElementTree(root).write(scratch, encoding="utf-8", xml_declaration=True)
        shutil.rmtree(folder, ignore_errors=True)
        staging.rename(folder)
    finally:
        shutil.rmtree(staging, ignore_errors=True)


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
