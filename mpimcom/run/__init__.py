"""A job: the life of a block, the loop over blocks, and their status."""
