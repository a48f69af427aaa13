"""The data behind the charts and the map. `data.py` has the types that the browser draws."""
