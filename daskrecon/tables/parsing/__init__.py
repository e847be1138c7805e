"""From cells to numbers, times and labels."""
