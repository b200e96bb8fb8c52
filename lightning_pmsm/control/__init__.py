"""The controllers, which decide after each block of training what the run does next."""
