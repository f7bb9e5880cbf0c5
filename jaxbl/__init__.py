"""Constrained nonlinear bilevel optimization on JAX."""

import os as _os

from jaxbl._api.explain import explain
from jaxbl._api.pacing import Interrupted
from jaxbl._api.pointwise import certify, respond
from jaxbl._api.report import report
from jaxbl._api.solution import Response, Solution
from jaxbl._api.solve import solve
from jaxbl._api.stepping import State, finish, init, step
from jaxbl._certificate.check import Certificate
from jaxbl._exact.method import Exact
from jaxbl._io.mps import read_mps
from jaxbl._io.storage import load, save
from jaxbl._model.flat import Multipliers
from jaxbl._model.problem import Box, Level, Problem
from jaxbl._report.table import Report
from jaxbl._search.kkt_eda import KKTEDA
from jaxbl._search.nested import NestedEDA
from jaxbl._search.status import Status

# `jaxbl.problems` is installed inside the package, but in a clone it lies beside it.
if not _os.path.isdir(_os.path.join(__path__[0], "problems")):
    __path__.append(_os.path.dirname(__path__[0]))

__version__ = "0.1.0"
__all__ = [
    "KKTEDA",
    "Box",
    "Certificate",
    "Exact",
    "Interrupted",
    "Level",
    "Multipliers",
    "NestedEDA",
    "Problem",
    "Report",
    "Response",
    "Solution",
    "State",
    "Status",
    "certify",
    "explain",
    "finish",
    "init",
    "load",
    "read_mps",
    "report",
    "respond",
    "save",
    "solve",
    "step",
]
