"""The simulated plant, and the closed loop round it."""
