"""What any exposure is, and the reading of FITS and ASDF files. Nothing here knows a telescope."""
