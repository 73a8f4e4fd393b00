"""Which graph grows from these parents? An L-system, its genetic operators, and the loop that selects."""
