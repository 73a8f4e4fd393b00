"""How is one network fitted? The objective, the windows, and the trainers by name."""
