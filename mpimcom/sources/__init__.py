"""Point sources: finding them, matching them, telling stars from galaxies, and fitting PSFs to stars."""
