"""The pipe whose closing takes a tank out of service."""

from collections.abc import Iterable

from epanet_plus import EpanetConstants as Code

from controller.network.conditions import Conditions
from controller.network.toolkit.project import Project
from controller.network.toolkit.setup import free_id

_LENGTH_M, _DIAMETER_MM = 0.1, 1500.0  # too short and wide to lose any head
_SMOOTH = {"H-W": 140.0, "D-W": 0.01, "C-M": 0.01}


def add_isolating_pipe(project: Project, tank: str) -> int:
    """Moves the tank's links to a new junction, and joins the tank to that by one pipe, whose index is returned.

    The links themselves cannot be shut: EPANET refuses to for a check valve, and the file's controls would reopen
    others. The solver must be closed, and every tank's and reservoir's index rises by one.
    """
    api, network = project.api, project.network
    name = free_id(api.getcount(Code.EN_LINKCOUNT) + 1, network.text)
    api.addnode(name, Code.EN_JUNCTION)
    api.setnodevalue(project.node(name), Code.EN_ELEVATION, network.tanks[tank].elevation_m)
    for link in network.links.values():
        if tank in (link.start, link.end):
            index = project.link(link.id)
            ends = (project.node(name) if end == project.node(tank) else end for end in api.getlinknodes(index))
            api.setlinknodes(index, *ends)
    api.addlink(name, Code.EN_PIPE, name, tank)
    api.setpipedata(project.link(name), _LENGTH_M, _DIAMETER_MM, _SMOOTH[network.head_loss], 0)
    return project.link(name)


def add_isolating_controls(project: Project, conditions: Conditions, pipes: Iterable[tuple[str, int]]) -> None:
    """Time controls for each tank's isolating pipe, which also make EPANET end a step at each end of a span."""
    for tank, pipe in pipes:
        for time_s in sorted({max(edge_s, 0) for span in conditions.isolated[tank] for edge_s in span}):
            setting = Code.EN_SET_CLOSED if conditions.is_isolated(tank, time_s) else Code.EN_SET_OPEN
            project.api.addcontrol(Code.EN_TIMER, pipe, setting, 0, time_s)
