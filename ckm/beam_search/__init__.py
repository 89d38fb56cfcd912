"""From a map's forecast to the beams to probe: shortlists and the feedback search."""
