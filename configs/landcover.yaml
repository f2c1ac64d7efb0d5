# Land cover from all the bands of a multispectral or hyperspectral scene: as many clusters as it shows, up to a number
# that a legend can hold. Add `standardise: true` where the bands are in different units.
steps:
  - cluster:
      max_clusters: 40
