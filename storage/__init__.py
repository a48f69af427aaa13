"""The database: tables, migrations and queries. Start with `records.py`, then `store.py` and `writer.py`."""
