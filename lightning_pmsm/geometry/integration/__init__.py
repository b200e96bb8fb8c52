"""The integrals in equations and conditions: their nodes, their values, and how finely they are computed."""
