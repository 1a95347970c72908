"""The k-space pseudospectral time stepper, for any medium."""
