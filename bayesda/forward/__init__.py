"""Forward models: time stepping and external code, each with its tangent and exact adjoint."""
