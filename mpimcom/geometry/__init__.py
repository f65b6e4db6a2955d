"""Blocks, stamps and windows as small values; projections of the sky."""
