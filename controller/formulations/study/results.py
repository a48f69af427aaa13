"""What a study reports. Gaps and errors are fractions, and None where no schedule was found."""

from dataclasses import dataclass


@dataclass(frozen=True)
class StudyResult:
    """The result of one formulation at one number of steps."""

    formulation: str
    steps: int
    grouped: bool
    seconds: float
    status: str  # "gap reached", "time limit", "no schedule in time" or "infeasible"; "searched" for the default
    solver: str
    binaries: int | None = None
    gap: float | None = None
    objective: float | None = None  # what the solver minimised, switching penalty included
    bound: float | None = None  # on the objective
    model_cost: float | None = None  # of the energy, in the model
    cost: float | None = None  # of the energy, in EPANET
    cost_error: float | None = None  # (20)
    flow_error: float | None = None  # (21)
    feasible: bool | None = None  # whether EPANET's run keeps every limit
    violations: tuple[str, ...] = ()
