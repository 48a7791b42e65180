"""The input: its schema, its units and its structure file."""
