"""The job: its config, its plan, and running it on a cluster. Only it imports distributed."""
