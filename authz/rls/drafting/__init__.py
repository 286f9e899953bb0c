"""Turning each table's condition into the rules of a shape."""
