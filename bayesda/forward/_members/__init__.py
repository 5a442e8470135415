"""`each`: many independent members of one system."""
