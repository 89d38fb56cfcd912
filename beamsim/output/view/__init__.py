"""Looking inside a site, a map or a report, on one interactive page."""
