"""How does a model run elsewhere? Equations, and code in other languages and formats."""
