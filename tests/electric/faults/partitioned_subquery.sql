partitioned_in_a_subquery
-- partitioned_subquery: a subquery reads public.items, and Electric never learns that one of its partitions was dropped; make the subquery a fact

partitioned
-- passes as it is
