"""From a PyTensor graph to compiled loops that allocate nothing."""
