"""From settings to objects, and the run loop."""
