"""The YAML file and its keys."""
