parent_of_heirs
-- inherited_table: Electric reads the rows of a, b, c and 1 more, which inherits from public.items, and never learns that they change or go; use partitions, or a table with no heirs

plain
-- passes as it is
