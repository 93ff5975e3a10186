"""Imitation and learned rewards in Gymnasium environments."""
