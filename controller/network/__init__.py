"""The hydraulic model: EPANET files as typed data, and the only code that calls EPANET.

Start with `model.py`. `inp/` reads and writes files, and `toolkit/` runs them.
"""
