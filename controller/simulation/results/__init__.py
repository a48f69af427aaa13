"""The record of a run. Its limit checks are independent of the planner's, so that one error cannot hide another."""
