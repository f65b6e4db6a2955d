"""FITS blocks and HDF5 diagnostics, written and read."""
