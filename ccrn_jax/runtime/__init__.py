"""Where the spans of a long search run, and how it survives. Knows nothing of radios."""
