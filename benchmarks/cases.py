"""The one-day cases: public networks, with the limits of the studies that published costs for them."""

from dataclasses import dataclass, replace

from controller.planning.from_inp import ProblemOptions


@dataclass(frozen=True)
class Case:
    network: str
    flags: ProblemOptions
    seconds: float
    target: float


_ANYTOWN = ProblemOptions(cyclic=True, never_full=True, min_pressure_m={"55": 42.0, "90": 51.0, "170": 30.0})
_HOURLY = ProblemOptions(max_starts=3, cyclic=True, switch_grid_minutes=60)
_FINE = ProblemOptions(max_starts=3, cyclic=True, hydraulic_step_minutes=5)
_ATM, _VAN_ZYL = "anytown_modified_ATM.inp", "van_zyl.inp"

CASES = {
    "atm-1": Case(_ATM, replace(_ANYTOWN, max_starts=1, switch_grid_minutes=60), 5, 391_441),
    "atm-2": Case(_ATM, replace(_ANYTOWN, max_starts=2, switch_grid_minutes=60), 10, 361_860),
    "atm-3": Case(_ATM, replace(_ANYTOWN, max_starts=3, switch_grid_minutes=60), 10, 357_554),
    "atm-minute": Case(_ATM, replace(_ANYTOWN, max_starts=3, hydraulic_step_minutes=5), 20, 357_554),
    "van-zyl-hourly": Case(_VAN_ZYL, _HOURLY, 10, 322.55),
    "van-zyl-minute": Case(_VAN_ZYL, _FINE, 10, 322),
    "van-zyl-never-full": Case(_VAN_ZYL, replace(_FINE, never_full=True), 5, 338),
    "richmond-skeleton": Case("richmond_skeleton.inp", _FINE, 20, 11_050),
    "richmond": Case("richmond_standard.inp", replace(_FINE, cyclic=False, schedule_links=("v1E",)), 60, 105),
    "d-town": Case(
        "dtown_bwn2_iglesias_rey.inp",
        ProblemOptions(max_starts=4, hydraulic_step_minutes=5, service_pressure_m=20.0),
        60,
        7150,
    ),
}
