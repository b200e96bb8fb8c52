"""Reading the command line, and turning errors into messages and exit codes."""

import argparse
import gc
import importlib
import io
import os
import re
import sys
import time
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from lightning_pmsm import __version__
from lightning_pmsm.errors import InputError, Interrupted, TrainingError, unknown

_OBJECTS_BETWEEN_COLLECTIONS, _OBJECTS_OF_IMPORTS = 100_000, 2_000_000
_TRAIN_EXAMPLES = """examples:
  pmsm train my_equation.yaml seed=1
  pmsm train problem=parabolic2d method=wr_pmsm budget=thorough
  pmsm train experiment=paper_burgers2d method=msm
  pmsm train trainer.accelerator=gpu trainer.devices=4 trainer.strategy=ddp logger=wandb
  pmsm train -m method=pinn,pmsm seed=0,1,2"""


def _commands() -> tuple[argparse.ArgumentParser, dict[str, argparse.ArgumentParser]]:
    parser = argparse.ArgumentParser(prog="pmsm", description="Solve time-dependent PDEs with sharp moving structure.")
    parser.add_argument("--version", action="version", version=f"lightning-pmsm {__version__}")
    group = parser.add_subparsers(title="commands", metavar="COMMAND")

    def command(name: str, module: str, text: str, examples: str | None = None) -> Any:
        sub = group.add_parser(
            name, help=text, description=text, epilog=examples, allow_abbrev=False,
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )  # fmt: skip
        sub.set_defaults(module=module)
        if module != "training" and name != "simulate":
            sub.add_argument("--mode", type=int, metavar="K", help="of an eigenvalue problem, counted from 0")
        return sub.add_argument

    force = {"action": "store_true", "help": "replace an existing output"}
    extrapolate = {"action": "store_true", "help": "give the network's values outside the solution, and not NaN"}
    table = {"type": Path, "help": ".csv, .tsv or .npz (default: CSV on standard output)"}
    several = {"nargs": "+", "action": "extend", "default": []}
    fields = several | {"metavar": "NAME"}
    fix = several | {"metavar": "AXIS=VALUE", "help": "hold axes at these values"}
    at = several | {"metavar": "RANGE=VALUE", "help": "hold ranges at these values"}

    add = command("train", "training", "solve a problem and leave a run folder", _TRAIN_EXAMPLES)
    add("words", nargs="*", metavar="FILE | KEY=VALUE", help="a problem file, and settings")
    add("-m", "--multirun", action="store_true", help="run every combination of comma-separated values")

    add = command("check", "training", "show how a problem was understood, without training")
    add("words", nargs="*", metavar="FILE | KEY=VALUE", help="a problem file, and settings")

    add = command("resume", "training", "continue a run, or extend or refine a finished one")
    add("run", type=Path, metavar="RUN")
    add("words", nargs="*", metavar="KEY=VALUE", help="tolerance or budget.work to refine; run_dir, trainer.*, logger")
    add("--until", metavar="TIME", help="a later end time; the result goes to a new folder")

    add = command("predict", "results", "evaluate the solution at your points or on a grid")
    add("run", type=Path, metavar="RUN")
    add("points", type=Path, nargs="?", metavar="POINTS", help="CSV, TSV, whitespace text, .npy or .npz")
    add("--grid", nargs="+", action="extend", metavar="SPEC", help="COUNT for all axes, x=VALUE or x=FROM:TO:COUNT")
    add("--derivatives", **several, metavar="NAME", help="more columns, such as u_x k*u")
    add("--at", **at)
    add("--residual", action="store_true", help="add each equation's residual")
    add("--extrapolate", **extrapolate)
    add("-o", "--output", **table)
    add("--force", **force)

    add = command("simulate", "results", "follow the closed loop from your points, and give the cost that it achieves")
    add("run", type=Path, metavar="RUN")
    add("points", type=Path, nargs="?", metavar="STARTS", help="points, as predict takes them")
    add("--grid", nargs="+", action="extend", metavar="SPEC", help="COUNT for all axes, x=VALUE or x=FROM:TO:COUNT")
    add("--paths", type=int, default=1, metavar="N", help="from each start, if there is noise (default: 1)")
    add("--steps", type=int, default=200, metavar="N", help="default: 200")
    add("--seed", type=int, default=0)
    add("--costs", action="store_true", help="give a row for each start, with its value and cost, and no paths")
    add("--at", **at)
    add("--extrapolate", **extrapolate)
    add("-o", "--output", **table)
    add("--force", **force)

    add = command("evaluate", "results", "errors against the exact solution or a reference; else held-out residuals")
    add("run", type=Path, metavar="RUN")
    add("--reference", type=Path, metavar="FILE", help="a table, or gridded .npz or .mat")
    add("--names", **several, metavar="OURS=THEIRS", help="such as t=tt u=uu.real")
    add("--axes", metavar="A,B", help="the order of a gridded field's axes, such as t,x")
    add("--extrapolate", action="store_true", help="compare the reference's points outside the solution too")
    add("--json", action="store_true", help="print JSON")

    add = command("output", "outputs", "an output with its error, or an overview of all of them")
    add("run", type=Path, metavar="RUN")
    add("name", nargs="?", metavar="NAME", help="an output, or a formula such as 'integral(u)'")
    add("values", nargs="*", metavar="SPEC", help="for its variables: COUNT for all, t=VALUE or t=FROM:TO:COUNT")
    add("--extrapolate", **extrapolate)
    add("-o", "--output", **table)
    add("--force", **force)

    figure = {"type": Path, "metavar": "FIGURE", "help": "default: a new file under figures/ in the run"}
    add = command("study", "outputs", "an output's spread over the ranges, and which of them cause it")
    add("run", type=Path, metavar="RUN")
    add("name", metavar="NAME", help="an output or a formula")
    add("values", nargs="*", metavar="VARIABLE=VALUE", help="for its other variables, and for ranges to hold")
    add("--settings", type=int, metavar="N", help="at least so many (default: as many as take a few seconds)")
    add("--json", action="store_true", help="print JSON")
    add("-o", "--output", **figure)
    add("--force", **force)

    add = command("optimize", "outputs", "the setting of the ranges that makes an output least, under constraints")
    add("run", type=Path, metavar="RUN")
    add("name", metavar="NAME", help="an output or a formula")
    add("values", nargs="*", metavar="VARIABLE=VALUE", help="for other variables, and for ranges to hold")
    add("--subject-to", **several, metavar="CONSTRAINT", help="comparisons in quotes, such as 'mass < 2'")
    add("--maximize", action="store_true", help="make it greatest")
    add("--json", action="store_true", help="print JSON")

    add = command("calibrate", "outputs", "the posterior of the ranges, given measurements")
    add("run", type=Path, metavar="RUN")
    add("data", type=Path, nargs="*", metavar="DATA", help="tables, or YAML with data: ... (default: the problem's)")
    add("--at", **at)
    add("--draws", type=int, default=500, metavar="N", help="default: 500")
    add("--seed", type=int, default=0)
    add("--save-draws", type=Path, metavar="TABLE", help=".csv, .tsv or .npz")
    add("--json", action="store_true", help="print JSON")
    add("-o", "--output", **figure)
    add("--force", **force)

    def statistic(name: str, text: str, times: str) -> Any:
        add = command(name, "statistics", text)
        add("run", type=Path, metavar="RUN")
        add("--times", **several, metavar="T", help=f"default: {times}")
        add("--field", metavar="NAME", help="a field, definition or formula; needed if there are several fields")
        add("--at", **at)
        add("--seed", type=int, default=0)
        return add

    draws = {"type": int, "metavar": "N", "help": "more give smaller sampling errors (default: 131072)"}
    formulas = {"action": "append", "default": [], "metavar": "FORMULA"}
    add = statistic("stats", "mass, mean and covariance over time, or integrals of formulas", "five, from start to end")
    add("--integral", **formulas, help="over the domain, such as 'u*(x > 0)'; may be repeated")
    add("--expectation", **formulas, help="under the density; that of 'x > 0' is a probability")
    add("--draws", **draws)
    add("--json", action="store_true", help="print JSON, with the whole covariance")

    add = statistic("marginal", "the probability density of one axis or two", "the end")
    add("axes", nargs="+", metavar="AXIS")
    add("--grid", nargs="+", action="extend", metavar="SPEC", help="COUNT, or x=FROM:TO:COUNT")
    add("--draws", **draws)
    add("-o", "--output", **table)
    add("--force", **force)

    add = statistic("draw", "random draws from the density", "the end")
    add("count", type=int, metavar="COUNT")
    add("-o", "--output", **table)
    add("--force", **force)

    add = command("plot", "results", "draw figures of a run, or of several side by side")
    add("runs", type=Path, nargs="+", metavar="RUN")
    add(
        "--kind",
        nargs="+",
        action="extend",
        help="solution, error, spectrum, samples, marginals, outputs, data, history, body, animation",
    )
    add("--times", **several, metavar="T")
    add("--slice", **fix)
    add("--at", **at)
    add("--marginal", nargs="+", metavar="AXIS", help="two axes; all others are integrated over")
    add("--field", **fields, help="fields, definitions or formulas (default: the fields)")
    add("-o", "--output", type=Path, metavar="FOLDER", help="default: figures/ in the first run")
    add("--force", **force)

    add = command("export", "results", "write the solution as ONNX, torch.export or a VTK time series")
    add("run", type=Path, metavar="RUN")
    add("-o", "--output", type=Path, required=True, help=".onnx, .pt2 or .pvd")
    add("--slice", **fix)
    add("--at", **at)
    add("--field", **fields, help=".pvd: fields, definitions or formulas (default: the fields)")
    add("--resolution", type=int, metavar="N", help=".pvd: points on each axis")
    add("--frames", type=int, default=21, metavar="N", help=".pvd: number of times (default: 21)")
    add("--extrapolate", **extrapolate)
    add("--force", **force)
    return parser, dict(group.choices)


def _run(words: list[str], started: float) -> int:
    parser, commands = _commands()
    if not words or words[0].startswith("-"):
        parser.parse_args(words)
        parser.print_help()
        return 2
    if words[0] not in commands:
        raise unknown("command", words[0], commands)
    takes_settings = commands[words[0]].get_default("module") == "training"
    targets = [word for word in words if re.match(r"network\.[\w.]*_target_=", word) and not takes_settings]
    arguments, extra = commands[words[0]].parse_known_intermixed_args([w for w in words[1:] if w not in targets])
    if options := [word for word in extra if word.startswith("-")]:
        raise unknown("option", options[0], re.findall(r"(?<![\w-])--?[a-z][\w-]*", commands[words[0]].format_help()))
    if extra:
        raise InputError(f"pmsm {words[0]} does not take '{extra[0]}'; see pmsm {words[0]} --help")
    arguments.started, arguments.targets = started, [word.partition("=")[2] for word in targets]
    return getattr(importlib.import_module(f"lightning_pmsm.cli.{arguments.module}"), words[0])(arguments) or 0


def program() -> int:
    """Run a command as the whole of a process.

    Most objects then come from imports and live until the end. Collecting them again and again would take a second.
    """
    is_brief = sys.argv[1:2] in (["check"], ["predict"])
    gc.set_threshold(_OBJECTS_OF_IMPORTS if is_brief else _OBJECTS_BETWEEN_COLLECTIONS, 10, 1000)
    try:
        return main()
    finally:
        gc.freeze()


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. Exit codes: 0 done, 1 failed, 2 bad input, 130 or 143 interrupted."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: print(f"warning: {message}", file=sys.stderr)
        try:
            return _run(list(sys.argv[1:] if argv is None else argv), time.time())
        except InputError as error:
            code, message = 2, f"error: {error}"
        except TrainingError as error:
            code, message = 1, f"training failed: {error}"
        except Interrupted as error:
            code, message = 128 + error.signal_number, str(error)
        except KeyboardInterrupt:
            code, message = 130, "interrupted"
        except BrokenPipeError:  # as in pmsm predict | head
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 0
        except OSError as error:
            code, message = 1, f"error: {error.filename or 'output'}: {error.strerror or error}"
        except MemoryError:
            code, message = 1, "error: the machine ran out of memory"
    print(message, file=sys.stderr)
    return code
