"""The solution for other tools: ONNX, torch.export, and a VTK time series."""

import importlib.util
import json
import logging
import shutil
import warnings
from collections.abc import Mapping
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import torch

from lightning_pmsm.errors import InputError
from lightning_pmsm.files import written_whole
from lightning_pmsm.problem.domain import Random, at_random_times
from lightning_pmsm.results.solution import Solution

SUFFIXES = (".onnx", ".pt2", ".pvd")
_MAX_CELLS = 10**8
_AT_ONCE = 50_000


def _require(extra: str, *modules: str) -> None:
    if any(importlib.util.find_spec(module) is None for module in modules):
        raise InputError(f"this format needs the '{extra}' extra; install it with: pip install {' '.join(modules)}")


def _exported(solution: Solution) -> torch.export.ExportedProgram:
    """The network as a graph from points (n, d + 1) to fields (n, F), for any n."""
    random = Random("export", template=solution.network.handovers)
    example = at_random_times(solution.problem.box.sample(5, random), solution.problem.time, random)
    example = example[:, solution.problem.box.columns].contiguous()
    return torch.export.export(solution.network, (example,), dynamic_shapes=({0: torch.export.Dim("n")},))


def _names(solution: Solution) -> dict[str, str]:
    return {"coordinates": json.dumps(solution.problem.coordinates), "fields": json.dumps(solution.problem.outputs)}


def export_torch(solution: Solution, path: Path) -> None:
    """Write a program that `torch.export.load(path).module()` runs without this package."""
    with written_whole(path) as scratch, scratch.open("wb") as stream:
        torch.export.save(_exported(solution), stream, extra_files=_names(solution))


def export_onnx(solution: Solution, path: Path) -> None:
    """Write one ONNX file with the input `points` and the output `fields`."""
    _require("onnx", "onnx", "onnxscript")
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)  # it reports every optional package that it lacks
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        program = torch.onnx.export(_exported(solution), input_names=["points"], output_names=["fields"], verbose=False)
    assert program is not None
    program.model.metadata_props.update(_names(solution))
    with written_whole(path) as scratch:
        program.save(scratch, external_data=False)


def export_vtk(
    solution: Solution, path: Path, fixed: Mapping[str, float], resolution: int | None, frames: int, overwrite: bool
) -> None:
    """Write a ParaView collection, and beside it a folder with an image for each time.

    The image spans the first three axes that are not `fixed`; any further ones are held at the middle of the box.
    Outside the domain, values are NaN and points are hidden.
    """
    if solution.problem.box.lumped:
        raise InputError("an ODE system has no space to draw; write its values with pmsm predict, or export .onnx")
    _require("vtk", "vtk")
    from vtkmodules.util.numpy_support import numpy_to_vtk
    from vtkmodules.vtkCommonDataModel import vtkDataSetAttributes, vtkImageData
    from vtkmodules.vtkIOXML import vtkXMLImageDataWriter

    problem, box = solution.problem, solution.problem.box
    free = [axis for axis, name in enumerate(box.names) if name not in fixed][:3]
    count = resolution or (1024, 256, 64)[len(free) - 1]
    if count < 2 or frames < 1 or count ** len(free) > _MAX_CELLS:
        raise InputError(f"give at least 1 frame and a resolution from 2 to {int(_MAX_CELLS ** (1 / len(free)))}")
    folder = path.with_name(f"{path.stem}_frames")
    if folder.exists() and not (overwrite and folder.is_dir() and all(f.suffix == ".vti" for f in folder.iterdir())):
        raise InputError(f"{folder} exists; choose another name, or pass --force if it holds only an earlier export")

    middle = [fixed.get(name, (a + b) / 2) for name, a, b in zip(box.names, box.lower, box.upper, strict=True)]
    points = np.tile([*middle, 0.0], (count ** len(free), 1))
    mesh = np.meshgrid(*(np.linspace(box.lower[axis], box.upper[axis], count) for axis in free), indexing="ij")
    points[:, free] = np.stack([values.ravel(order="F") for values in mesh], 1)
    image, flat = vtkImageData(), 3 - len(free)
    image.SetDimensions(*[count] * len(free), *[1] * flat)
    image.SetOrigin(*(box.lower[axis] for axis in free), *[0.0] * flat)
    image.SetSpacing(*(box.lengths[axis] / (count - 1) for axis in free), *[1.0] * flat)
    root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
    collection = ElementTree.SubElement(root, "Collection")
    with written_whole(path) as scratch:
        staging = scratch.with_suffix("")
        staging.mkdir()
        try:
            for k, t in enumerate(np.linspace(*problem.time, 1 if problem.steady else frames).tolist()):
                points[:, -1] = t
                cut = torch.cat([box.removed(part) for part in torch.from_numpy(points).split(_AT_ONCE)]).numpy()
                values = np.full((len(problem.outputs), len(points)), np.nan)
                values[:, ~cut] = solution.predict(points[~cut][:, box.columns]).T
                arrays = dict(zip(problem.outputs, values, strict=True))
                if problem.cuts:
                    arrays[vtkDataSetAttributes.GhostArrayName()] = cut * np.uint8(vtkDataSetAttributes.HIDDENPOINT)
                for name, column in arrays.items():
                    array = numpy_to_vtk(column, deep=True)
                    array.SetName(name)
                    image.GetPointData().AddArray(array)
                writer = vtkXMLImageDataWriter()
                writer.SetInputData(image)
                writer.WriteToOutputStringOn()  # Python does the writing, because VTK does not raise on a full disk
                writer.Write()
                (staging / f"{k:04d}.vti").write_text(writer.GetOutputString(), encoding="utf-8")
                ElementTree.SubElement(collection, "DataSet", timestep=repr(t), file=f"{folder.name}/{k:04d}.vti")
            ElementTree.ElementTree(root).write(scratch, encoding="utf-8", xml_declaration=True)
            shutil.rmtree(folder, ignore_errors=True)
            staging.rename(folder)
        finally:
            shutil.rmtree(staging, ignore_errors=True)
