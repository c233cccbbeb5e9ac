"""What a scheme is: the type, the order conditions, the catalogue and files."""
