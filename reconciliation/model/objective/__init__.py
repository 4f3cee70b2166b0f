"""What the solver minimises."""
