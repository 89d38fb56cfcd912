"""Tracing a site with Sionna RT, from a street map or a 3D scene."""
