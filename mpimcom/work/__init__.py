"""Turning one block into tasks, and their results into a product. Each family of kernels has a workload."""
