"""The process and its surroundings: Numba, BLAS, the fork server, file systems and time limits."""
