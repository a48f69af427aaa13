"""The operator's page, the HTTP routes and the HTML reports."""
