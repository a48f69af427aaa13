"""The daemon's records in the database: opening it, storing plans, and the audit trail."""
