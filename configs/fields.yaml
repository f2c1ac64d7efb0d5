# Farmland, at two nested sizes. In pixels of 10 m the first gives parcels and the second blocks of them; in pixels of
# a metre or so, it is the second that gives fields. With a CRS you can ask for what you expect: size: 2ha.
steps:
  - segments:
      size: [200, 3000]
      min_area: 15
