"""EPANET files as typed models, and the only code that calls EPANET."""
