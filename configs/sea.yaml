# Sea against land, on a near-infrared band or a water index. Water that does not reach the scene's edge or nodata is
# inland and is removed, and so are small bays of it that do. Wet mud and fish ponds count as land.
steps:
  - coast:
      shore: 0.35
      lakes: false
      min_area: 2000
      min_land: 100
