"""Settings of Numba, BLAS and the process that local workers are forked from."""
