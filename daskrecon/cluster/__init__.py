"""Where a job runs: the config key `cluster`, its back ends, and the one way to submit work.

Importing this package loads neither Dask nor NumPy, so the fork server can start before they load.
"""

from daskrecon.cluster.checks import check_visible
from daskrecon.cluster.config import ClusterConfig
from daskrecon.cluster.connection import connect
from daskrecon.cluster.tasks import map_tasks

__all__ = ["ClusterConfig", "check_visible", "connect", "map_tasks"]
