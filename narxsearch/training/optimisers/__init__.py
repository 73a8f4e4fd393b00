"""How are the weights moved? Each optimiser lowers an objective from given weights."""
