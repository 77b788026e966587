"""Laws of mixture weights. Each serves either level of a model."""
