"""`lensq demo`: a tour on generated films, and the generated shop of the tutorial."""
