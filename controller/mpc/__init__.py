"""The slow loop: one step of model-predictive control, from a request to a verified plan. Start with `step.py`."""
