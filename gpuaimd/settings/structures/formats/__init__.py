"""The readers of structure files, one for each format, and the parts that they share."""
