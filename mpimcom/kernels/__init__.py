"""The solvers. Arrays in, arrays out: nothing here knows of MPI, files or the config."""
