# Ships in SAR or optical imagery of 1 to 10 m a pixel: bright objects that stand well clear of calm surroundings.
# The blur joins a ship's speckle, and min_snr leaves out most of what is bright on land.
steps:
  - objects:
      criterion: contrast
      blur: 2
      min_area: 30
      max_area: 8000
      min_persistence: 50
      min_snr: 6
