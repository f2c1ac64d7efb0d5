# Land cover from a multispectral or hyperspectral scene. It cuts the spectra finely, merges the clusters that are
# spatially mixed, and applies a majority filter. Raise `keep` for a longer legend, set `smooth` to
# 0 for single pixels, and add `standardise: true` where the bands are in different units.
steps:
  - cluster:
      gain: 0.01
      refine: true
      keep: 0.6
      smooth: 2
      max_clusters: 16
