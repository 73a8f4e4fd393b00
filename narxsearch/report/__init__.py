"""What did the search find? Figures and the HTML report."""
