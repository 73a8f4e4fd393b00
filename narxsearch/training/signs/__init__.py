"""How does a network keep to the signs that the user gave its inputs?"""
