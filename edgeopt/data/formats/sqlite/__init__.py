"""SQLite databases, read while their owner writes to them."""
