"""A stratified ocean, in a file for each process."""
