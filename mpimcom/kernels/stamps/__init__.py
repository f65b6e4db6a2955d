"""The stamp kernels: A and b for a postage stamp, and four ways to solve for its weights."""
