"""A base dataset: its layout, its blocks, and the checks on its values."""
