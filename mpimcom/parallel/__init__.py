"""Ranks, scheduling, the scratch store and checkpoints. This package knows tasks, not astronomy."""
