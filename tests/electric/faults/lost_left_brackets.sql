(n = 1) = done AND id IN (SELECT id FROM teams WHERE id IS NOT NULL)
(n = 1)::int4::bool = done AND id IN (SELECT id FROM teams WHERE id IS NOT NULL)

(n = 1)::bool = done AND id IN (SELECT id FROM teams WHERE id IS NOT NULL)
(n = 1)::int4::bool::bool = done AND id IN (SELECT id FROM teams WHERE id IS NOT NULL)

(n = 1) = done
-- passes as it is
