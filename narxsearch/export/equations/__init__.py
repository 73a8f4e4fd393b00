"""What are a model's equations, in the user's columns and units?"""

from narxsearch.export.equations.printing import equations, equations_latex, equations_text, symbol, sympy_source

__all__ = ["equations", "equations_latex", "equations_text", "symbol", "sympy_source"]
