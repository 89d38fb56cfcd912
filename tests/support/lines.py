"""Command lines."""

import re


def overridden(line, options):
    """A command line with these options in place of its own values for them."""
    for flag in re.findall(r"(--[\w-]+) (?!--)", options):
        line = re.sub(rf" {flag} \S+", "", line)
    return f"{line} {options}"
