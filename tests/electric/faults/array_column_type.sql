1 = ANY(ratios)
-- array_column_type: compares an array of float8, which Electric does not do as PostgreSQL does; use an array of integers, text, UUIDs or dates

1.0 = ANY(nums)
-- array_column_type: compares an array of numeric, which Electric does not do as PostgreSQL does; use an array of integers, text, UUIDs or dates
