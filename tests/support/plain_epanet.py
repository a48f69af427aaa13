"""Runs a file in EPANET with none of the product's code, as a second opinion."""

import os

from epanet_plus import EpanetAPI
from epanet_plus import EpanetConstants as Code


def run_file(path):
    """The cost, the energy, and each tank's last level in the file's own units."""
    api = EpanetAPI(use_project=True, ignore_error_codes=[1, 2, 3, 4, 5, 6])
    api.createproject()
    api.open(str(path), os.devnull, "")
    pumps = [k for k in range(1, api.getcount(Code.EN_LINKCOUNT) + 1) if api.getlinktype(k) == Code.EN_PUMP]
    tanks = [n for n in range(1, api.getcount(Code.EN_NODECOUNT) + 1) if api.getnodetype(n) == Code.EN_TANK]
    cost = energy = 0.0
    api.openH()
    api.initH(0)
    while True:
        period = (api.runH() + api.gettimeparam(Code.EN_PATTERNSTART)) // api.gettimeparam(Code.EN_PATTERNSTEP)
        powers = {pump: api.getlinkvalue(pump, Code.EN_ENERGY) for pump in pumps}
        levels = {
            api.getnodeid(n): api.getnodevalue(n, Code.EN_HEAD) - api.getnodevalue(n, Code.EN_ELEVATION) for n in tanks
        }
        if not (hours := api.nextH() / 3600):
            break
        for pump, kw in powers.items():
            price = api.getlinkvalue(pump, Code.EN_PUMP_ECOST) or api.getoption(Code.EN_GLOBALPRICE)
            if pattern := int(api.getlinkvalue(pump, Code.EN_PUMP_EPAT) or api.getoption(Code.EN_GLOBALPATTERN)):
                price *= api.getpatternvalue(pattern, period % api.getpatternlen(pattern) + 1)
            cost, energy = cost + kw * hours * price, energy + kw * hours
    api.closeH()
    api.deleteproject()
    return cost, energy, levels
