"""Each decision of a run, once, as a pure function of NumPy or traced arrays."""
