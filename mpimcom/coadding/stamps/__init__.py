"""The stamp kernels' groups of stamps as tasks."""
