"""Measuring a finished mosaic: noise, stars, galaxies and shear biases."""
