"""Strong and weak scaling studies: the systems, the runs, a model beside them, and the figures."""
