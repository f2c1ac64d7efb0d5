# The procedure of Nguyen and Muravyov (2024) and nothing more: the full range of each strip, the fused threshold as it
# is, and no sieve. An RGB picture is taken as grey, as theirs were. Add --band grey for a scene that also has infrared.
steps:
  - coast:
      method: ifpa
      blur: 2
      strips: 15
      candidates: 11
      trim: 0
      valley: false
      keep_clouds: true
      min_land: 0
      min_area: 0
