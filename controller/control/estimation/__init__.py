"""What the planner is told of the present and of the demand to come, learnt from what the plant reported."""
