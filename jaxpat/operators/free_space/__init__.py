"""The uniform medium, solved without time stepping."""
