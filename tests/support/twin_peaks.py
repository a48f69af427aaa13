"""A small town for the decision core's tests: two pumps fill Low, and a booster lifts from there to High."""

from controller.network.inp.reader import parse_network
from controller.site.loader import default_site

TEXT = """\
[TITLE]
Twin peaks
[JUNCTIONS]
Intake 0 0
Main 0 0
Town 10 12 Day
Lift 30 0
Ridge 50 3 Day
[RESERVOIRS]
Well 5
[TANKS]
Low 40 2.5 0 5 14 0
High 80 2 0 4 7 0
[PIPES]
Suction Well Intake 10 300 120
Rising Main Low 800 250 120
Street Low Town 500 250 120
Climb Lift High 600 150 120
Lane High Ridge 300 150 120
[PUMPS]
P1 Intake Main HEAD Big
P2 Intake Main HEAD Big
Booster Low Lift HEAD Small
[CURVES]
Big 25 42
Small 9 42
[PATTERNS]
Day 0.5 0.5 0.5 0.5 0.6 0.8 1.2 1.5 1.4 1.2 1.1 1.1 1.1 1.1 1 1 1.1 1.3 1.4 1.3 1.1 0.9 0.7 0.6
Rate 1 1 1 1 1 1 1 3 3 3 3 3 3 3 3 3 3 3 3 3 3 3 1 1
[CONTROLS]
LINK Booster OPEN IF NODE High BELOW 1.5
LINK Booster CLOSED IF NODE High ABOVE 3.5
[ENERGY]
Global Efficiency 75
Global Price 0.1
Global Pattern Rate
[TIMES]
Duration 24:00
Hydraulic Timestep 0:15
[OPTIONS]
Units LPS
[END]
"""
NETWORK = parse_network(TEXT, "peaks.inp")
HEAD = 'name = "peaks"\nnetwork = "peaks.inp"\ntimezone = "Europe/London"\n'


def peaks(**tables):
    """The town in auto mode, with these tables of a site file."""
    return default_site(NETWORK, tables)


def write_site(folder, text="", head=HEAD):
    (folder / "peaks.inp").write_text(TEXT)
    (folder / "site.toml").write_text(head + text, encoding="utf-8")
    return folder / "site.toml"
