n IN (SELECT n FROM teams)
n IN (SELECT n FROM teams WHERE n IS NOT NULL)

n IN (SELECT n FROM teams WHERE done)
n IN (SELECT n FROM teams WHERE done AND n IS NOT NULL)

n IN (SELECT n FROM teams WHERE n IS NULL)
n IN (SELECT n FROM teams WHERE n IS NULL AND n IS NOT NULL)

id IN (SELECT id FROM teams WHERE id IS NOT NULL)
-- passes as it is

n NOT IN (SELECT n FROM teams)
-- passes as it is
