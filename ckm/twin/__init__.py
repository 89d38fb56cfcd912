"""The digital twin, a ray-traced model of the place, fused with labels. Start with `map`."""
