"""Small models from the literature, on which the methods can be studied in seconds."""
