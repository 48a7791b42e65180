"""The monitor that notices a trajectory going wrong, and names the likely cause."""
