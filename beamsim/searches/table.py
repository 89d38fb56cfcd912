"""The names of the searches. Each is imported on use, and is a `prepare(brief) -> Searcher`."""

SEARCHES = {
    "shortlist": "beamsim.searches.shortlist:prepare",
    "feedback": "beamsim.searches.feedback:prepare",
}
"""The ways to spend probes on a trained rule."""

CONVENTIONAL = {
    "exhaustive": "beamsim.searches.exhaustive:prepare",
    "hierarchical": "beamsim.searches.hierarchical:prepare",
    "fingerprint": "beamsim.searches.fingerprint:prepare",
    "set-b": "beamsim.searches.set_b:prepare",
}
"""The references that need no rule."""
