"""From the state of a run to its frames, its cube files and its summary."""
