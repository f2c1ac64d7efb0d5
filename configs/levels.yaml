# Classes of brightness, as many as the scene calls for, with the picture that four classes give.
steps:
  - threshold:
      classes: auto
      pictures: [4]
