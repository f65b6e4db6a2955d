"""Pointings, one reader per exposure format, masks and PSF models."""
