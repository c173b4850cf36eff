"""The polaron's energy, weight and mass at one momentum."""
