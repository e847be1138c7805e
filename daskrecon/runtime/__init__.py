"""The process and its surroundings: Numba, BLAS, the fork server, file systems and time limits."""

# Environment variables that more than one part of the package reads.
ADDRESS_VARIABLE = "DASK_SCHEDULER_ADDRESS"
# The client's process id, for the fork server. os.getppid() is wrong once the client has exited.
CLIENT_VARIABLE = "DASKRECON_CLIENT_PID"
