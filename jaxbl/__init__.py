"""Constrained nonlinear bilevel optimization on JAX."""

from jaxbl._exact.method import Exact
from jaxbl._front.pacing import Interrupted
from jaxbl._front.pointwise import certify, respond
from jaxbl._front.solution import Response, Solution
from jaxbl._front.solve import solve
from jaxbl._front.stepping import State, finish, init, step
from jaxbl._front.storage import load, save
from jaxbl._model.flat import Multipliers
from jaxbl._model.problem import Box, Level, Problem
from jaxbl._mps.model import read_mps
from jaxbl._response.certificate import Certificate
from jaxbl._search.kkt import KKTEDA
from jaxbl._search.nested import NestedEDA
from jaxbl._search.status import Status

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
    "Response",
    "Solution",
    "State",
    "Status",
    "certify",
    "finish",
    "init",
    "load",
    "read_mps",
    "respond",
    "save",
    "solve",
    "step",
]
