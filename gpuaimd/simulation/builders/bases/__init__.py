"""One builder for each basis."""
