"""The reports of `plan`, `simulate` and `study`. Each gives the text of one self-contained HTML file."""

from controller.web.report_plan import plan_report
from controller.web.report_simulation import simulation_report
from controller.web.report_study import study_report

__all__ = ["plan_report", "simulation_report", "study_report"]
