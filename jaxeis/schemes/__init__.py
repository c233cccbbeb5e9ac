"""What a scheme is: the type, its conditions and its structure, the catalogue and files."""
