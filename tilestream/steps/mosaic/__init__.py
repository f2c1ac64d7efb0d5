"""Write scenes as one: warped, matched and composited."""
