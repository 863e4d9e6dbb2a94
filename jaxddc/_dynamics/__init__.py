"""What agents who follow a solution do over time."""
