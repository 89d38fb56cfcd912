from .recipe import TraceRecipe as TraceRecipe
from .sionna_paths import from_sionna as from_sionna
from .site import Site as Site
from .tracer import trace_site as trace_site
from .io import load_site as load_site
from .io import save_site as save_site
