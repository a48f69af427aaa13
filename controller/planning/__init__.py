"""The pump scheduler: it solves a `Problem`, and returns a `Plan` that has been replayed in EPANET.

Start with `planner.py`. `evaluation/` scores a schedule, `surrogate/` fits affine models to EPANET, `milp/` and `slp/`
optimise on those models, and `search/` combines them. docs/explanation/planner.md gives the method.
"""
