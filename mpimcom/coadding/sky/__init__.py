"""The Sky kernel's tiles as tasks."""
