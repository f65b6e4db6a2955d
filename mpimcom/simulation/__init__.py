"""Simulated scenes of Roman exposures."""
