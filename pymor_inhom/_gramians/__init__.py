"""The Gramians of a master, and their balancing: dense work, unless the user brought the factors or their solver."""
