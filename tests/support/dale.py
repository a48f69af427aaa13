"""Dale, a small network that tests bend into whatever they need."""

from controller.network.inp.reader import parse_network

SECTIONS = {
    "TITLE": ["Dale"],
    "JUNCTIONS": ["Intake 10 0", "Works 10 0", "Green 25 14 day", "Lane 30 6 day"],
    "RESERVOIRS": ["River 15"],
    "TANKS": ["Top 70 2.5 0.5 5 14 0"],
    "PIPES": [
        "suction River Intake 10 400 120",
        "main Works Green 1500 250 120",
        "lane Green Lane 600 150 120",
        "riser Green Top 400 250 120",
    ],
    "PUMPS": ["A Intake Works HEAD lift", "B Intake Works HEAD lift"],
    "CURVES": ["lift 0 85", "lift 30 68", "lift 55 35"],
    "PATTERNS": [
        "day 0.5 0.4 0.4 0.4 0.5 0.8 1.3 1.7 1.5 1.2 1.1 1.1 1.1 1 1 1 1.2 1.5 1.5 1.3 1.1 0.9 0.8 0.7",
        "rates 1 1 1 1 1 1 1 3 3 3 3 3 3 3 3 3 5 5 5 3 3 3 1 1",
    ],
    "ENERGY": ["Global Efficiency 70", "Global Price 0.1", "Global Pattern rates"],
    "TIMES": ["Duration 24:00", "Hydraulic Timestep 0:15", "Pattern Timestep 1:00"],
    "OPTIONS": ["Units LPS", "Headloss H-W"],
}
LEVEL_CONTROLS = ["LINK A OPEN IF NODE Top BELOW 2", "LINK A CLOSED IF NODE Top ABOVE 4", "LINK B CLOSED AT TIME 0"]
# A second tank on a hill, with a booster of its own.
HILL = {
    "more_junctions": ["Foot 30 0", "Brow 80 4 day"],
    "more_tanks": ["Hill 110 2 0 4 7 0"],
    "more_pipes": ["feed Lane Foot 50 150 120", "climb Brow Hill 300 150 120"],
    "more_pumps": ["C Foot Brow HEAD boost"],
    "more_curves": ["boost 10 48"],
}


def dale_text(**changes):
    """`tanks=[...]` replaces a section, and `more_tanks=[...]` adds to it."""
    sections = dict(SECTIONS)
    for key, lines in changes.items():
        name = key.removeprefix("more_").upper()
        sections[name] = [*(sections.get(name, []) if key.startswith("more_") else []), *lines]
    return (
        "".join(f"[{name}]\n" + "".join(f" {line}\n" for line in lines) for name, lines in sections.items()) + "[END]\n"
    )


def dale(**changes):
    return parse_network(dale_text(**changes), "dale.inp")
