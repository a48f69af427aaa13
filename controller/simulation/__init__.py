"""The simulated plant, and the closed loop around it. Start with `experiment.py`.

`scenario.py` and `disturbances.py` set up a run, `plant/` simulates it, and `results/` records it. `gateway/` puts the
plant on a broker.
"""
