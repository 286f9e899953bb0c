id IN (SELECT id FROM teams WHERE day > '2020-01-01')
id IN (SELECT id FROM teams WHERE day > '2020-01-01' AND day BETWEEN '0001-01-01' AND '9999-12-31' IS NOT FALSE AND id IS NOT NULL)

id IN (SELECT id FROM teams WHERE account > 0)
id IN (SELECT id FROM teams WHERE account > 0 AND account BETWEEN -1.0e308 AND 1.0e308 IS NOT FALSE AND id IS NOT NULL)

day IN (SELECT day FROM teams)
day IN (SELECT day FROM teams WHERE day BETWEEN '0001-01-01' AND '9999-12-31' IS NOT FALSE AND day IS NOT NULL)

id IN (SELECT id FROM teams WHERE id IS NOT NULL AND day IS NULL AND price > 0)
-- passes as it is

id NOT IN (SELECT id FROM teams WHERE day > '2020-01-01')
-- passes as it is
