"""Users' arrays, tables and grids, checked and put in one shape."""
