"""Finished blocks as one image: collecting, cutting out, exporting and shearing."""
