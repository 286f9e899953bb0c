(n, id) IN (SELECT n, id FROM teams WHERE n IS NOT NULL AND id IS NOT NULL)
(id, n) IN (SELECT id, n FROM teams WHERE n IS NOT NULL AND id IS NOT NULL)

(id, n) IN (SELECT id, n FROM teams WHERE n IS NOT NULL AND id IS NOT NULL)
-- passes as it is
