"""The Sky kernel: solve (GᵀG + κ) s = GᵀI for the sky s over a tile, then H = Γ * s. docs/sky.md has the method.

Lengths here are native pixels from the tile's centre.
"""
