# Seas, lakes, rivers and floods, as a mask and as polygons with their areas. The scene may be optical or SAR.
steps:
  - water:
      polygons: true
