"""From settings to a job: what goes with what, the defaults, the limits and the automatic choices."""
