"""Which commands apply a model to the user's rows, and give a table or a new model?"""
