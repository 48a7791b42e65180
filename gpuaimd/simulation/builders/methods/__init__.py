"""One builder for each method of dynamics."""
