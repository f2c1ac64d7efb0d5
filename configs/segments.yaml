# Superpixels for OBIA in any scene, such as stands, roofs and lawns, each with its polygon, shape and band statistics.
# The size is the mean segment. With a CRS it may be an area, such as 500m2.
steps:
  - segments:
      size: 1000
