"""What do users import? `Search`, `Result`, `Model` and the functions beside them."""
