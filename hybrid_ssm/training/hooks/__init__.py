"""The work behind the hooks of the base systems."""
