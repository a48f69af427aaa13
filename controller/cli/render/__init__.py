"""Terminal output: progress, tables and charts."""
