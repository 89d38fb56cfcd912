"""A ray-traced guess at a place, joined to what was measured there. See docs/twins.md."""
