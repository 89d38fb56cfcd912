"""Whether a site's paths agree with physics."""
