"""Label the connected components of a mask or a map of classes."""
