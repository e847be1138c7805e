"""Times, zones, steps and calendars."""
