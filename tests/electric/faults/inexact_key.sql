price = 1
price BETWEEN 1 AND 1

n = 1.0
n BETWEEN 1.0 AND 1.0

-- $1: 2020-01-01T00:00:00.000Z
sent = $1
sent BETWEEN $1 AND $1

ratio IN (0, 1)
ratio BETWEEN 0 AND 0 OR ratio BETWEEN 1 AND 1

id IN (SELECT id FROM teams WHERE price = 1)
id IN (SELECT id FROM teams WHERE price BETWEEN 1 AND 1 AND id IS NOT NULL)

n = 1 AND day = '2020-01-01' AND price <> 1
-- passes as it is

1.0 = (1.0 = (n = 1))
-- passes as it is
