"""From stored results to statistics and a verdict."""
