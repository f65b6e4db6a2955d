"""The part of the model that is fitted on each tile, with the sky."""
