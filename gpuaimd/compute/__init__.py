"""Back ends, kernel loading, FFTs, communicators and profiling."""
