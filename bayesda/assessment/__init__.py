"""Questions put to an analysis: does it predict, where to observe next, and what do the data pin down."""
