"""What a run's folder holds, written so that no interruption loses it."""
