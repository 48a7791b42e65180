"""The reader of the structure in an input of pw.x."""
