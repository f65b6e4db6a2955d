"""The numbers that each phase of a block gives its tasks. They share one checkpoint."""

COADD = range(0, 1 << 28)
OUTLIERS = range(1 << 28, 2 << 28)
WINGS = range(2 << 28, 3 << 28)
