"""Models as symbols: parsing, the declaration, its file format and its typesetting."""
