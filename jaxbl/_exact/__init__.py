"""The proof of an optimum: a model as polynomials, and its single-level form in SCIP."""
