nums && ARRAY[n]
-- array_value: has NULL, a column or an array in an ARRAY; compare each by itself

nums && ARRAY[1, NULL]
-- array_value: has NULL, a column or an array in an ARRAY; compare each by itself

nums && '{1,NULL}'::int[]
-- array_value: has a list with NULL, a \ or another list in it, which Electric misreads; pass a plain list as a parameter

nums && ARRAY[ARRAY[1]]
-- array_value: has NULL, a column or an array in an ARRAY; compare each by itself

nums && ARRAY[id]
-- array_value: has NULL, a column or an array in an ARRAY; compare each by itself

nums && ARRAY[1, 2]
-- passes as it is
