"""Which exposures lie where on the sky."""
