"""The report of a comparison of formulations."""

from collections.abc import Sequence

from controller.formulations.study.results import StudyResult
from controller.web.reports.html import bullets, document, figure, section, slot, table

_HEAD = ("Formulation", "Steps", "Status", "Seconds", "Binaries", "Gap", "Model's cost", "Cost", "Cost error")
_READING = (
    "Cost is that of the schedule in EPANET. A schedule that breaks a limit may look cheap; its mark is hollow.",
    "The gap is the solver's own, and says nothing of the real hydraulics.",
    "The errors compare the model's costs and flows with EPANET's for the same schedule.",
)


def study_report(network_name: str, rows: Sequence[StudyResult]) -> str:
    broken = [f"{row.formulation} at {row.steps} steps: {text}" for row in rows for text in row.violations]
    parts = [
        section("Results", table([*_HEAD, "Flow error", "Limits"], map(_cells, rows)), bullets(_READING)),
        section("By formulation", slot("study")),
        section("Broken limits", bullets(broken)),
    ]
    lead = f"Solved by {', '.join(sorted({row.solver for row in rows}))}, then run in EPANET."
    return document(f"Formulations on {network_name}", lead, parts, {"study": rows})


def _cells(row: StudyResult) -> list[str]:
    return [
        row.formulation,
        str(row.steps),
        row.status,
        figure(row.seconds, ".2f"),
        figure(row.binaries, ","),
        figure(row.gap, ".1%"),
        figure(row.model_cost, ",.2f"),
        figure(row.cost, ",.2f"),
        figure(row.cost_error, ".1%"),
        figure(row.flow_error, ".1%"),
        {None: "–", True: "kept", False: "broken"}[row.feasible],
    ]
