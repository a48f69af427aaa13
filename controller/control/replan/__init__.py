"""When the fast loop asks for a plan (`trigger.py`), and what it tells the planner (`request_builder.py`)."""
