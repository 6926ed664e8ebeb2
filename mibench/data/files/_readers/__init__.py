"""A reader for each format, each of which returns a `Content`, and the parsers that they share."""
