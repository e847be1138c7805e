"""What every part shares: errors, flags, limits, and the checks on options."""
