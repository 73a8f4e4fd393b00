"""What do the user's own equations become? They are parsed, lowered to a delay graph, and given standard errors."""
