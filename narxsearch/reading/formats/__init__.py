"""How are the cells stored? Each file format, and frames in memory, to named columns of raw cells."""
