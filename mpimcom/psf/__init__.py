"""Target and input PSFs, their overlaps, and the interpolator. Arrays in, arrays out."""
