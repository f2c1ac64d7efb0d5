# Every method on the synthetic scene that `tilestream demo` makes.
steps:
  - threshold:
      band: nir
