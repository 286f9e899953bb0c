id IN (SELECT id FROM teams LIMIT 1)
-- denied: has LIMIT, ONLY or renamed columns in a subquery, which Electric drops

id IN (SELECT id FROM ONLY teams)
-- denied: has LIMIT, ONLY or renamed columns in a subquery, which Electric drops

id IN (SELECT id FROM teams t(n, id))
-- denied: has LIMIT, ONLY or renamed columns in a subquery, which Electric drops

id IN (SELECT id FROM teams WHERE id IN (SELECT id FROM ONLY teams))
-- denied: has LIMIT, ONLY or renamed columns in a subquery, which Electric drops

id IN (SELECT id FROM teams t)
-- passes as it is
