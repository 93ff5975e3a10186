"""What follows training: last layers in closed form, and shrinkage toward a simple reward."""
