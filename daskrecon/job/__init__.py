"""Running a job: planning it, and computing its blocks on a cluster."""
