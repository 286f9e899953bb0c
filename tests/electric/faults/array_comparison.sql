ratios && $1
-- array_comparison: compares an array of float8, which Electric does not do as PostgreSQL does; use an array of integers, text, UUIDs or dates

nums && '{1,NULL}'
-- array_comparison: has a list with NULL, a \ or another list in it, which Electric misreads; pass a plain list as a parameter

tags && ARRAY['a\b']
-- array_comparison: compares an array with a \, which Electric reads as two; leave it out

nums && $1
-- passes as it is
