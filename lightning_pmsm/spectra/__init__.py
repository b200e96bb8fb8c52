"""Eigenvalue problems: on splines in up to three dimensions, and ground states on moving samples in more."""
