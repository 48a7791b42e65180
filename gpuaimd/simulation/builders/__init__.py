"""From the words of the input to objects. Only the builders know which basis and which method a run has."""
