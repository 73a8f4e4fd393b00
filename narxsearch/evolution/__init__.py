"""Growing small networks: an L-system, its genetic operators, and the loop that selects among them."""
