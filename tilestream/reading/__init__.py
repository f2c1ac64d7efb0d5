"""Reading any input as a `Scene`. `sources.as_scene` is the only entry point."""
