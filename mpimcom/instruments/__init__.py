"""Each telescope's files, bands, flags, PSFs and defaults."""
