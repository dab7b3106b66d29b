"""What the solver needs of the machine: whole files, archives, numba, threads, cores and memory."""
