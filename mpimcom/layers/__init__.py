"""One module per family of layers. Each draws a given window of one exposure."""
