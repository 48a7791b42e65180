"""Ways to move the nuclei."""
