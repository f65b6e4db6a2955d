"""Measuring and solving a mosaic's corrections, and making them in an exposure's pixels."""
