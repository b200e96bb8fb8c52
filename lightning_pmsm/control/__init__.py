"""Scales measured on the solution, its error, and the choice of the next piece of time. Free of Lightning."""
