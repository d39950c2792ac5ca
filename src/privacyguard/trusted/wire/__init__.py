"""What the parties say to each other, and the HTTP that carries it."""
