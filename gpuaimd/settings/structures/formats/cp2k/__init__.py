"""The reader of the structure in an input of CP2K."""
