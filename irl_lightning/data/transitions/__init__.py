"""Models of the transitions, and the grids that they live on."""
