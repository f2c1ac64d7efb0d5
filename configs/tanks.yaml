# Round, bright storage tanks in optical imagery of 1 to 2 m a pixel.
# Each is taken at the lowest threshold at which it is still rounder than a square, so that its shaded side is kept.
steps:
  - objects:
      criterion: largest
      min_area: 25
      max_area: 8000
      max_elongation: 1.4
      min_persistence: 0
      min_volume: 1500
      min_snr: 0
