"""Turns a block into tasks, and their results into products."""
