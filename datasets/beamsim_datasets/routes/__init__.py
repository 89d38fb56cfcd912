"""Users' routes: their files, and the trips that those hold."""
