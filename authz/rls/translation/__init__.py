"""Translating the SQL of a table's policies into one condition."""
