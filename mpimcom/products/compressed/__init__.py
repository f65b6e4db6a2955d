"""Blocks in PyIMCOM's compressed form."""
