NOT done AND id IN (SELECT id FROM teams WHERE id IS NOT NULL)
((NOT done) = true)::bool IS TRUE AND id IN (SELECT id FROM teams WHERE id IS NOT NULL)

n = 1 OR id IN (SELECT id FROM teams WHERE id IS NOT NULL)
(n = 1 AND n = 1 IS TRUE) OR id IN (SELECT id FROM teams WHERE id IS NOT NULL)

n NOT IN (1, 2) AND id IN (SELECT id FROM teams WHERE id IS NOT NULL)
n NOT IN (1, 2) IS TRUE AND id IN (SELECT id FROM teams WHERE id IS NOT NULL)

n NOT BETWEEN 1 AND 2 AND id IN (SELECT id FROM teams WHERE id IS NOT NULL)
n NOT BETWEEN 1 AND 2 IS TRUE AND id IN (SELECT id FROM teams WHERE id IS NOT NULL)

NOT (done OR id IN (SELECT id FROM teams WHERE id IS NOT NULL))
NOT (done IS NOT FALSE OR id IN (SELECT id FROM teams WHERE id IS NOT NULL))

id IN (SELECT id FROM teams WHERE id IS NOT NULL) OR n IN (SELECT n FROM teams WHERE n IS NOT NULL)
(id IS NOT NULL AND id IN (SELECT id FROM teams WHERE id IS NOT NULL)) OR (n IS NOT NULL AND n IN (SELECT n FROM teams WHERE n IS NOT NULL))

n = 1 AND id IN (SELECT id FROM teams WHERE id IS NOT NULL)
-- passes as it is

NOT done OR n = 1
-- passes as it is
