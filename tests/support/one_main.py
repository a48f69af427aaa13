"""A network small enough to work out by hand, and its hydraulics written without EPANET.

W => J -- main -- T -- branch -- C, with any number of identical pumps from W to J.
"""

import math

from controller.network.inp.reader import parse_network

SOURCE_M, FLOOR_M, START_M, TOP_M = 10.0, 50.0, 3.0, 8.0
AREA_M2 = math.pi * 20**2 / 4
EFFICIENCY = 0.75
# For each four hours.
DEMANDS_LPS = (10.0, 25.0, 35.0, 25.0, 30.0, 15.0)
PRICES = (0.05, 0.11, 0.2, 0.14, 0.3, 0.08)


def one_main(pumps=1, more="", main="2000 250 100", head_loss="H-W"):
    rows = "\n".join(f"P{number} W J HEAD curve" for number in range(1, pumps + 1))
    text = f"""[JUNCTIONS]
J 10 0
C 20 1 use
[RESERVOIRS]
W {SOURCE_M}
[TANKS]
T {FLOOR_M} {START_M} 0 {TOP_M} 20 0
[PIPES]
main J T {main}
branch T C 1000 200 100
[PUMPS]
{rows}
[CURVES]
curve 50 60
[PATTERNS]
use {" ".join(map(str, DEMANDS_LPS))}
tariff {" ".join(map(str, PRICES))}
[ENERGY]
Global Efficiency {100 * EFFICIENCY}
Global Price 1
Global Pattern tariff
[TIMES]
Duration 24:00
Hydraulic Timestep 1:00
Pattern Timestep 4:00
[OPTIONS]
Units LPS
Headloss {head_loss}
{more}
[END]
"""
    return parse_network(text, "one_main.inp")


def hazen_williams_m(flow_lps, length_m=2000, diameter_m=0.25):
    return math.copysign(10.667 * length_m * abs(flow_lps / 1000 / 100) ** 1.852 / diameter_m**4.871, flow_lps)


def pump_lift_m(flow_lps):
    """A one-point curve is the parabola with a third more head at no flow, and none at twice the flow."""
    return 80 - 20 * (flow_lps / 50) ** 2


def pump_power_kw(flow_lps):
    return 9.802 * flow_lps / 1000 * pump_lift_m(flow_lps) / EFFICIENCY


def station_flow_lps(level_m, running=1):
    low, high = 0.0, 100.0 * running
    for _ in range(50):
        flow = (low + high) / 2
        if SOURCE_M + pump_lift_m(flow / running) - hazen_williams_m(flow) > FLOOR_M + level_m:
            low = flow
        else:
            high = flow
    return low


def run_day(counts, start_m=START_M):
    """The levels at the seven edges and the cost, with so many pumps running in each four hours."""
    levels_m, cost = [start_m], 0.0
    for running, demand_lps, price in zip(counts, DEMANDS_LPS, PRICES, strict=True):
        flow_lps = station_flow_lps(levels_m[-1], running) if running else 0.0
        cost += 4 * price * running * pump_power_kw(flow_lps / (running or 1))
        levels_m.append(levels_m[-1] + (flow_lps - demand_lps) * 14.4 / AREA_M2)
    return levels_m, cost
