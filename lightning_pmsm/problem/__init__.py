"""The Problem: an equation with its domain, conditions and measurements, read and checked."""
