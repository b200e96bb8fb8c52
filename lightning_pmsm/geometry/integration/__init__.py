"""The rules of quadrature, and the integrals in equations: their nodes, their values and their resolution."""
