"""Catalogues of the sources in finished mosaics. docs/catalogues.md has the method."""
