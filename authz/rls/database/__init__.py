"""Reading the database: its catalog, its settings and the code of its functions."""
