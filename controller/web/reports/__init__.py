"""The reports of `plan`, `simulate` and `study`, each one self-contained HTML file. Start with `html.py`."""

from controller.web.reports.plan import plan_report
from controller.web.reports.simulation import simulation_report
from controller.web.reports.study import study_report

__all__ = ["plan_report", "simulation_report", "study_report"]
