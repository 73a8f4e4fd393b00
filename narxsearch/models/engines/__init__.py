"""How does a graph run? The compiled kernel and the torch module, on windows of rows."""
