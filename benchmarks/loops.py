"""Three networks that differ only in their number of loops: a station of two pumps, a tank and four customers.

          C1 ---- C2
         /    :     :
W => J - T    :     :        the dotted mains close the first and the second loop
         \\    :     :
          C3 ---- C4
"""

_CROSS_MAINS = ("X1 C1 C3 700 200 110", "X2 C2 C4 700 150 110")


def loop_network(loops: int) -> str:
    """The text of an EPANET file with 0, 1 or 2 loops."""
    cross_mains = "\n".join(_CROSS_MAINS[:loops])
    return f"""[TITLE]
Four customers, {loops} loops
[JUNCTIONS]
J 12 0
C1 25 22 day
C2 22 14 day
C3 28 12 works
C4 20 18 day
[RESERVOIRS]
W 10
[TANKS]
T 62 3 0 6 24 0
[PIPES]
M J T 1800 350 110
A1 T C1 900 250 110
A2 C1 C2 800 200 110
B1 T C3 1200 250 110
B2 C3 C4 900 200 110
{cross_mains}
[PUMPS]
P1 W J HEAD head
P2 W J HEAD head
[CURVES]
head 0 84
head 70 62
head 110 34
efficiency 30 58
efficiency 70 78
efficiency 110 62
[PATTERNS]
day 0.45 0.4 0.4 0.4 0.5 0.8 1.3 1.6 1.5 1.25 1.1 1.05 1.1 1.05 1 1 1.15 1.4 1.5 1.35 1.1 0.9 0.7 0.55
works 0.3 0.3 0.3 0.3 0.3 0.3 0.8 1.4 1.8 1.8 1.8 1.8 1.5 1.8 1.8 1.8 1.5 1 0.6 0.4 0.3 0.3 0.3 0.3
tariff 0.08 0.08 0.08 0.08 0.08 0.08 0.08 0.15 0.15 0.15 0.15 0.15 0.15 0.15 0.15 0.15
tariff 0.27 0.27 0.27 0.15 0.15 0.15 0.15 0.08
[ENERGY]
Global Price 1
Global Pattern tariff
Pump P1 Efficiency efficiency
Pump P2 Efficiency efficiency
[TIMES]
Duration 24:00
Hydraulic Timestep 1:00
Pattern Timestep 1:00
[OPTIONS]
Units LPS
Headloss H-W
[END]
"""
