"""Taking a map's predictions to other tools."""
