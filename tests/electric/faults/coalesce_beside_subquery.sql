COALESCE(n, 0) = 1 AND id IN (SELECT id FROM teams)
-- coalesce_beside_subquery: has COALESCE, GREATEST or LEAST beside a subquery, where Electric answers 500; test for null with IS NULL, or keep the result in a column

LEAST(n, 0) = 0 AND id IN (SELECT id FROM teams)
-- coalesce_beside_subquery: has COALESCE, GREATEST or LEAST beside a subquery, where Electric answers 500; test for null with IS NULL, or keep the result in a column

id IN (SELECT id FROM teams WHERE COALESCE(n, 0) = 1)
-- passes as it is
