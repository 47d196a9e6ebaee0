"""The spline solver: penalised equations, and the choice of their penalties."""
