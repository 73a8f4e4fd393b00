"""What is a model? The delay graph, its families, ensembles, intervals and the model file."""
