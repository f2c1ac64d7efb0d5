# The same for a scene that is known to be SAR, even if its bands have no names or its speckle has been filtered.
steps:
  - water:
      sensor: radar
      polygons: true
