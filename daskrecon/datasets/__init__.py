"""What our datasets hold: their variables, the layout they came in, and their summaries."""
