"""From distributions to the numbers that describe and score them."""
