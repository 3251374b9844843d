"""The HTTP side: who may ask, the routes, and the page."""
