"""The `jaxbl` command."""

import argparse
import contextlib
import dataclasses
import importlib.machinery
import importlib.util
import json
import sys
import time
import traceback
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxbl
from jaxbl import problems
from jaxbl._io import archive
from jaxbl._io.mps import ENDING
from jaxbl._model.flatten import flat_form
from jaxbl._runtime import cache
from jaxbl.problems import paper

_METHODS: dict[str, Any] = {"nested": jaxbl.NestedEDA, "exact": jaxbl.Exact, "kkt": jaxbl.KKTEDA}
_REQUIRED_RATE = 0.98  # `jaxbl paper` fails if the default method solves fewer runs


def _positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of at least 1")
    return int(text)


def _seconds(text: str) -> float:
    with contextlib.suppress(ValueError):
        if float(text) >= 0:
            return float(text)
    raise argparse.ArgumentTypeError(f"{text!r} is not a number of seconds, 0 or more")


def _show(text: str) -> None:
    """Put one line of progress on a terminal, in place of the last."""
    if sys.stderr.isatty():
        print(f"{text}\x1b[K", end="\r", file=sys.stderr, flush=True)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="jaxbl", description=jaxbl.__doc__)
    parser.add_argument("--version", action="version", version=jaxbl.__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    commands.add_parser("list", help="list the built-in problems").set_defaults(
        run=_list, float32=False
    )
    solve = commands.add_parser("solve", help="solve one problem")
    explain = commands.add_parser("explain", help="show how a problem would be solved, and why")
    explain.set_defaults(run=_explain)
    for command in (solve, explain):
        add = command.add_argument
        add("problem", help="a name from `jaxbl list`, FILE.py:NAME or FILE.mps")
        add("--aux", metavar="FILE", help="for FILE.mps; default: the one beside it")
        add("--method", choices=_METHODS, help="default: exact for FILE.mps, else nested")
        add("--pessimistic", action="store_true", help="the follower's ties go against the leader")
    solve.add_argument("--seed", type=int, default=0)
    solve.add_argument(
        "--time-limit", type=_seconds, metavar="SECONDS", help="then print the best point so far"
    )
    solve.add_argument("--json", action="store_true", help="print the solution as JSON")
    solve.add_argument(
        "--report", action="store_true", help="also print what binds, and what that is worth"
    )
    solve.add_argument("--plot", metavar="FILE", help="save a picture of the search")
    solve.set_defaults(run=_solve)
    compare = commands.add_parser("paper", help="run both methods on the paper's 16 problems")
    compare.add_argument("--seeds", type=_positive, default=50, help="runs of each; default: 50")
    compare.add_argument(
        "--only", nargs="+", choices=paper.REPORTED, metavar="NAME", help="such as ex1 ex2"
    )
    compare.set_defaults(run=_paper)
    for command in (solve, explain, compare):
        command.add_argument("--float32", action="store_true", help="default: float64")
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Exit with 0 on success, 1 if a solve fails, 2 on bad input and 130 on Ctrl-C."""
    options = _parser().parse_args(arguments)
    jax.config.update("jax_enable_x64", not options.float32)
    try:
        with cache.in_use():
            return int(options.run(options))
    except (ValueError, TypeError, OSError, ImportError) as error:
        print(f"jaxbl: {str(error).strip()}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130


def _list(_: argparse.Namespace) -> int:
    print(f"{'name':17} {'x':>4} {'y':>5} {'optimum':>12}  source")
    for example in map(problems.get, problems.names()):
        sizes = f"{np.size(example.x):4} {np.size(example.y):5}"
        print(f"{example.name:17} {sizes} {example.optimum:12.7g}  {example.source}")
    return 0


def _find(text: str) -> jaxbl.Problem:
    """A built-in problem, or one from a user's file."""
    file, _, name = (text, "", "problem") if text.endswith(".py") else text.rpartition(":")
    if not file:
        return problems.get(text).problem
    path = Path(file).expanduser()
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {file}. Write the problem as FILE.py:NAME.")
    loader = importlib.machinery.SourceFileLoader("jaxbl_model", str(path))
    module = importlib.util.module_from_spec(importlib.machinery.ModuleSpec(loader.name, loader))
    module.__file__, sys.modules[loader.name] = str(path), module
    sys.path.insert(0, str(path.resolve().parent))
    try:
        with contextlib.redirect_stdout(sys.stderr):  # standard output is the solution's alone
            loader.exec_module(module)
    except Exception as error:
        lines = [
            f.lineno for f in traceback.extract_tb(error.__traceback__) if f.filename == str(path)
        ]
        place = f"{file}, line {lines[-1]}" if lines else file
        hint = " Is it Python, saved as UTF-8?" * isinstance(error, SyntaxError)
        raise ValueError(f"{place}: {type(error).__name__}: {error}{hint}") from error
    found = {key: value for key, value in vars(module).items() if isinstance(value, jaxbl.Problem)}
    if name not in found:
        raise ValueError(
            f"{file} has no jaxbl.Problem named {name!r}. It has: {', '.join(found) or 'none'}."
        )
    return found[name]


def _watched(
    problem: jaxbl.Problem, method: str, options: argparse.Namespace
) -> tuple[jaxbl.Solution, list[jaxbl.State], bool]:
    """A solve that shows its progress; its last state, if any; and whether Ctrl-C stopped it."""
    states: list[jaxbl.State] = []
    began, proving = time.monotonic(), method == "exact"

    def watch(state: jaxbl.State) -> None:
        states[:] = [state]
        _show(
            f"{time.monotonic() - began:.0f} s, generation {state.generation}: "
            f"best {state.leader_value:.8g}, violation {state.violation:.0e}"
        )

    has_bar = sys.stderr.isatty() and importlib.util.find_spec("tqdm") is not None
    _show("" if proving else "compiling")
    try:
        solution = jaxbl.solve(
            problem,
            options.seed,
            method=_METHODS[method](),
            callback=None if proving else watch,
            progress=proving and has_bar,
            time_limit=options.time_limit,
        )
    except jaxbl.Interrupted as interrupt:
        return interrupt.solution, states, True
    finally:
        _show("")
    return solution, states, False


def _chosen(options: argparse.Namespace) -> tuple[jaxbl.Problem, str]:
    """The problem, and the name of the method."""
    is_mps = bool(ENDING.search(options.problem))
    if options.aux is not None and not is_mps:
        raise ValueError("--aux goes with a FILE.mps or FILE.mps.gz. Leave it out.")
    problem = jaxbl.read_mps(options.problem, options.aux) if is_mps else _find(options.problem)
    if options.pessimistic:
        problem = dataclasses.replace(problem, pessimistic=True)
    return problem, options.method or ("exact" if is_mps else "nested")


def _explain(options: argparse.Namespace) -> int:
    problem, method = _chosen(options)
    print(jaxbl.explain(problem, method=_METHODS[method]()))
    return 0


def _solve(options: argparse.Namespace) -> int:
    problem, method = _chosen(options)
    figure = None if options.plot is None else _blank_figure(options.plot)
    solution, states, stopped = _watched(problem, method, options)
    print(json.dumps(solution.to_dict()) if options.json else solution, flush=True)
    if stopped:
        return 130
    if options.report:  # with --json, standard output is the solution's alone
        print(jaxbl.report(problem, solution), file=sys.stderr if options.json else sys.stdout)
    if figure is not None:
        from jaxbl import plot

        flat = flat_form(problem, ())
        small = flat.x.size <= 2 and not (flat.integers and flat.integers.obstacle)
        figure.set_size_inches(10 if small else 5.5, 4)
        if small:
            plot.landscape(
                problem, states[-1] if states else solution, ax=figure.add_subplot(1, 2, 1)
            )
        plot.convergence(solution, ax=figure.add_subplot(1, 1 + small, 1 + small))
        figure.savefig(options.plot, dpi=110)
    return int(not solution.success)


def _blank_figure(file: str) -> Any:
    """A figure, made first so that a bad path or a missing package costs no solve."""
    importlib.import_module("jaxbl.plot")
    from matplotlib.figure import Figure

    figure = Figure(layout="constrained")
    if (
        archive.path_of("--plot", file).suffix[1:].lower()
        not in figure.canvas.get_supported_filetypes()
    ):
        raise ValueError(f"--plot {file} names no picture format. End it in .png, .svg or .pdf.")
    return figure


def _paper(options: argparse.Namespace) -> int:
    names, seeds = options.only or list(paper.REPORTED), range(options.seeds)
    columns = f"{'solved':>8} {'best':>12} {'median':>12}"
    print(f"{'':30} | {'NestedEDA':^34} | {'KKTEDA':^34}")
    print(f"{'':4} {'optimum':>12} {'paper best':>12} | {columns} | {columns}")
    totals = np.zeros(2, int)
    for name in names:
        example = problems.get(name)
        row = f"{name:4} {example.optimum:12.8g} {paper.REPORTED[name]:12.8g}"
        methods = (jaxbl.NestedEDA(), jaxbl.KKTEDA(max_generations=paper.generations(name)))
        for index, method in enumerate(methods):
            runs = []
            for seed in seeds:
                _show(f"{name} {type(method).__name__} {seed + 1}/{len(seeds)}")
                solution = jaxbl.solve(example.problem, seed, method=method)
                runs.append((solution.leader_value, solution.success))
            values, success = map(np.array, zip(*runs, strict=True))
            solved = int(example.is_solved(values, success).sum())
            totals[index] += solved
            certified = values[success] if success.any() else np.array([np.nan])
            best = certified.max() if example.problem.leader.maximize else certified.min()
            row += f" | {f'{solved}/{len(seeds)}':>8} {best:12.7g} {np.median(certified):12.7g}"
        print(row, flush=True)
    rates = totals / (len(names) * len(seeds))
    print(
        f"Solved: NestedEDA {rates[0]:.1%}, KKTEDA {rates[1]:.1%}. "
        "Best and median are over certified runs."
    )
    return int(rates[0] < _REQUIRED_RATE)
