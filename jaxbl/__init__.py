from jaxbl._model.problem import Box, Level, Problem
