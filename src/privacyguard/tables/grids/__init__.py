"""Finding the table in a grid of text, as CSV and sheets are: its header, and its end."""
