"""Ways to represent electrons, behind the interfaces of `interface`."""
