"""From a map's forecast to the beams to probe. docs/searches.md explains the methods."""
