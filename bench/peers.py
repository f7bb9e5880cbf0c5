"""The two things that users do today, set up as well as we know how, and jaxbl beside them.

Both peers get exact derivatives and, where the problem has none, a box that holds the optimum.
Their time leaves out building the model, as jaxbl's leaves out compilation.
"""

import math
import statistics
from collections.abc import Callable
from typing import Any

import casadi
import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import jaxbl
from bench.common import Row, repeated, timed
from bench.scalar import scalarize
from jaxbl import problems

Point = tuple[np.ndarray, np.ndarray]
_PENALTY = 1e6


class Model:
    """An example as minimising functions of flat vectors, by the usual letters."""

    def __init__(self, example: problems.Example) -> None:
        self.example, self.n, self.m = example, np.size(example.x), np.size(example.y)
        self.levels: tuple[Any, Any] = (example.problem.leader, example.problem.follower)
        self.bounds = [
            np.stack([v.variables.low.ravel(), v.variables.high.ravel()]) for v in self.levels
        ]
        self.boxes = [
            np.where(np.isfinite(bounds), bounds, np.array([[-2], [2]]) * max(1, np.max(abs(best))))
            for bounds, best in zip(self.bounds, (example.x, example.y), strict=True)
        ]

    def function(self, letter: str) -> Callable[[Any, Any], Any]:
        level = self.levels[letter.islower()]
        user = getattr(
            level, {"f": "objective", "g": "inequalities", "h": "equalities"}[letter.lower()]
        )
        sign = -1.0 if level.maximize and letter in "Ff" else 1.0

        def flat(x: Any, y: Any) -> Any:
            if user is None:
                return jnp.zeros(0)
            output = user(x.reshape(np.shape(self.example.x)), y.reshape(np.shape(self.example.y)))
            return sign * jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(output)])

        return flat

    def compiled(
        self, letter: str, library: Any = math, derivative: bool = False
    ) -> Callable[..., list[Any]]:
        function = self.function(letter)
        count = jax.eval_shape(function, np.zeros(self.n), np.zeros(self.m)).size

        def jacobian(x: Any, y: Any) -> list[Any]:
            return [jax.grad(lambda y, i=i: function(x, y)[i])(y) for i in range(count)]

        return (
            scalarize(jacobian if derivative else function, self.n, self.m, library)
            if count
            else lambda x, y: []
        )


def nested_scipy(model: Model) -> Callable[[int], Point]:
    """Differential evolution over x, with SLSQP for the follower."""
    leader, limits, balances, follower, g, h = (model.compiled(letter) for letter in "FGHfgh")
    df, dg, dh = (model.compiled(letter, derivative=True) for letter in "fgh")
    start, bounds = model.boxes[1].mean(0), optimize.Bounds(*model.bounds[1])

    def respond(x: list[float]) -> np.ndarray:
        def rule(kind: str, rows: Any, slopes: Any) -> Row:
            return {
                "type": kind,
                "fun": lambda y: -np.array(rows(x, y)),
                "jac": lambda y: -np.reshape(slopes(x, y), (-1, model.m)),
            }

        rules = [rule(*parts) for parts in (("ineq", g, dg), ("eq", h, dh)) if parts[1](x, start)]
        settings = {
            "method": "SLSQP",
            "bounds": bounds,
            "constraints": rules,
            "options": {"ftol": 1e-10},
        }
        return np.asarray(
            optimize.minimize(
                lambda y: follower(x, y)[0], start, jac=lambda y: np.array(df(x, y)), **settings
            ).x
        )

    def value(point: np.ndarray) -> float:
        x = point.tolist()
        try:
            y = respond(x).tolist()
            rows = [*limits(x, y), *g(x, y), *map(abs, balances(x, y) + h(x, y))]
            return float(leader(x, y)[0] + _PENALTY * sum(max(0, row - 1e-8) for row in rows))
        except (ValueError, ArithmeticError):
            return math.inf

    def solve(seed: int) -> Point:
        x = optimize.differential_evolution(
            value, model.boxes[0].T, rng=seed, tol=1e-6, atol=1e-6, maxiter=100, polish=False
        ).x
        return x, respond(x.tolist())

    return solve


def kkt_ipopt(model: Model) -> Callable[[int], Point]:
    """The KKT reformulation from 20 starts, with complementarity relaxed from 1 down to 1e-10."""
    x, y, relaxation = casadi.SX.sym("x", model.n), casadi.SX.sym("y", model.m), casadi.SX.sym("t")
    leader, limits, balances, follower, g, h = (
        casadi.SX(casadi.vertcat(*model.compiled(letter, casadi)(x, y))) for letter in "FGHfgh"
    )
    for sign, bound in zip((-1, 1), model.bounds[1], strict=True):
        g = casadi.vertcat(g, *(sign * (y[i] - b) for i, b in enumerate(bound) if np.isfinite(b)))
    lam, nu = casadi.SX.sym("lam", g.numel()), casadi.SX.sym("nu", h.numel())
    lagrangian = follower + casadi.sum1(lam * g) + casadi.sum1(nu * h)
    below = casadi.vertcat(limits, g, -lam * g - relaxation)
    equal = casadi.vertcat(balances, h, casadi.gradient(lagrangian, y))
    program = {
        "x": casadi.vertcat(x, y, lam, nu),
        "p": relaxation,
        "f": leader,
        "g": casadi.vertcat(below, equal),
    }
    quiet: Row = {
        "print_time": False,
        "show_eval_warnings": False,
        "ipopt": {"print_level": 0, "sb": "yes", "max_iter": 100},
    }
    solver: Any = casadi.nlpsol("kkt", "ipopt", program, quiet)
    sizes = [lam.numel(), nu.numel()]
    limits_of: Row = {
        "lbx": np.concatenate(
            [model.bounds[0][0], model.bounds[1][0], np.repeat([0, -np.inf], sizes)]
        ),
        "ubx": np.concatenate(
            [model.bounds[0][1], model.bounds[1][1], np.full(sum(sizes), np.inf)]
        ),
        "lbg": np.repeat([-np.inf, 0], [below.numel(), equal.numel()]),
        "ubg": 0,
    }

    def solve(seed: int) -> Point:
        random, found = np.random.default_rng(seed), []
        for _ in range(20):
            z = np.concatenate(
                [random.uniform(*box) for box in model.boxes] + [np.ones(sum(sizes))]
            )
            for t in 10.0 ** np.arange(0, -11, -2):
                result = solver(x0=z, p=t, **limits_of)
                z = np.asarray(result["x"]).ravel()
            rows = np.asarray(result["g"]).ravel()
            violation = np.max([*rows, *abs(rows[below.numel() :])])
            found.append((not violation <= 1e-6, float(result["f"]), z))
        z = min(found, key=lambda entry: entry[:2])[2]
        return z[: model.n], z[model.n : model.n + model.m]

    return solve


def first_call(name: str) -> Row:
    """What a new process waits for its first solve, imports aside."""
    return {"first s": timed(jaxbl.solve, problems.get(name).problem)[0]}


def compare(name: str, repeats: int) -> Row:
    """All three on one problem. Each answer is judged by its value and its constraints."""
    example = problems.get(name)
    first, seconds, solutions = repeated(
        lambda seed: jaxbl.solve(example.problem, seed), 3 * repeats
    )
    solved = [example.is_solved(s.leader_value, s.success) for s in solutions]
    row = {
        "problem": name,
        "first s": first,
        "jaxbl ms": 1e3 * seconds,
        "jaxbl solved": float(np.mean(solved)),
    }
    with jax.enable_x64(True), jax.default_device(jax.devices("cpu")[0]):
        model = Model(example)
        leader, limits, balances, _, g, h = (model.compiled(letter) for letter in "FGHfgh")
        sign = -1 if example.problem.leader.maximize else 1

        def is_right(x: np.ndarray, y: np.ndarray) -> bool:
            rows = [*limits(x, y), *g(x, y), *map(abs, balances(x, y) + h(x, y))]
            return bool(example.is_solved(sign * leader(x, y)[0], max(rows, default=0) <= 1e-6))

        for peer, build in (("SciPy", nested_scipy), ("IPOPT", kkt_ipopt)):
            solve = build(model)
            times, points = zip(*(timed(solve, seed) for seed in range(repeats)), strict=True)
            row |= {
                f"{peer} ms": 1e3 * statistics.median(times),
                f"{peer} solved": float(np.mean([is_right(*p) for p in points])),
            }
    return row


def summary(rows: list[Row]) -> list[Row]:
    """Geometric means over the problems that both sides solve in most runs."""
    lines = []
    for peer in ("SciPy", "IPOPT"):
        both = [row for row in rows if min(row["jaxbl solved"], row[f"{peer} solved"]) > 0.5]
        lines.append(
            {
                "peer": peer,
                "solved by both": f"{len(both)} of {len(rows)}",
                "jaxbl's speed-up": statistics.geometric_mean(
                    r[f"{peer} ms"] / r["jaxbl ms"] for r in both
                )
                if both
                else None,
                "peer's median s": statistics.median(r[f"{peer} ms"] for r in rows) / 1e3,
                "jaxbl's first call s": statistics.median(r["first s"] for r in rows),
                "with a warm cache s": statistics.median(r["cached s"] for r in rows),
            }
        )
    return lines
