"""Programs as data: their source, their parameters, and what they ask of an offer."""
