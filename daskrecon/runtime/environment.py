"""The names of the environment variables that more than one part of the package reads."""

ADDRESS_VARIABLE = "DASK_SCHEDULER_ADDRESS"
# The client may exit before the fork server can ask the system for its parent.
CLIENT_VARIABLE = "DASKRECON_CLIENT_PID"
