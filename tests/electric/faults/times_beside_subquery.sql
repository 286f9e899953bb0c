day = ANY($1) AND id IN (SELECT id FROM teams)
-- times_beside_subquery: has a list of dates or times beside a subquery, where Electric answers 500; write them out with IN, or compare a date as column::text

day = ANY($1)
-- passes as it is

day::text = ANY($1) AND id IN (SELECT id FROM teams)
-- passes as it is
