"""The samplers behind the method `importance`."""
