"""The model of the scene: each exposure's noise, calibration and bias, its outliers, and the sources that vary.

`mosaic` fits what is the same for a whole mosaic, and `tile` the rest. docs/scene-model.md has the equations.
"""
