"""Sums of independent counts on a tree: convolution, tilting, messages and joint draws."""
