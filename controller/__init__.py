"""Pumphouse: model-predictive control of drinking-water pumps. Only `controller.api` is public.

To follow one control cycle, read `mpc/step.py` (the slow loop) and `Controller.step` in `control/core.py` (the fast
loop). docs/explanation/architecture.md has a diagram of the packages.
"""
