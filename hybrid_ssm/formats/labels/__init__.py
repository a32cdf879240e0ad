"""Phone labels."""
