"""Finding earlier keyframes that a new one may revisit."""
