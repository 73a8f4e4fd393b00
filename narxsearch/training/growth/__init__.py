"""Which connections should a network gain? Trainers that add edges or learn delays."""
