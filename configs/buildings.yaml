# The outlines of buildings on imagery of about 0.3 to 1 m a pixel: only strong edges, and walls of 8 pixels or more.
steps:
  - urban:
      edges: ants
      strictness: 3.7
      hysteresis: 0.25
      min_length: 8
