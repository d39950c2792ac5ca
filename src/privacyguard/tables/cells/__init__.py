"""Reading numbers, dates and other values as people write them."""
