"""How a mosaic is to be made, as plain values. Everything that does the work takes these, and never the config."""
