"""The functions behind `import mpimcom`, and what they need to serve a caller in Python."""
