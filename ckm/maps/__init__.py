"""The interface of a channel knowledge map, and the two maps that use no geometry."""
