"""The study of Kultima, Ramlau, Sahlström and Tarvainen, repeated."""
