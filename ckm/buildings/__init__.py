"""What a street map adds to a channel knowledge map: paths by way of walls of unknown height."""
