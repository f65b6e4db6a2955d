"""The calibration: the part of the model that is fitted once for a whole mosaic."""
