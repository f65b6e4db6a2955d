"""Measuring and deriving from finished blocks: stitching, padding, cutouts, noise and stars."""
