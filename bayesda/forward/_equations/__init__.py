"""`solve` and `steady_state`: states that an equation defines."""
