"""The Kohn-Sham energy, one file per term."""
