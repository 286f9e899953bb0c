id IN (SELECT id FROM teams WHERE price = 1)
-- inexact_key: has = on a fraction or a time in a subquery, and Electric's index takes 1 and 1.0 to differ; use BETWEEN

id IN (SELECT id FROM teams WHERE n = 1.0)
-- inexact_key: has = on a fraction or a time in a subquery, and Electric's index takes 1 and 1.0 to differ; use BETWEEN

id IN (SELECT id FROM teams WHERE price BETWEEN 1 AND 1)
-- passes as it is

price = 1
-- passes as it is
