"""Finds the smallest recurrent network that predicts a time series or a logged system well."""
