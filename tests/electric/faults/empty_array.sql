tags = '{}' AND id IN (SELECT id FROM teams WHERE id IS NOT NULL)
((NOT tags && tags AND tags <@ tags) = true)::bool IS TRUE AND id IN (SELECT id FROM teams WHERE id IS NOT NULL)

tags <> '{}' AND id IN (SELECT id FROM teams WHERE id IS NOT NULL)
((NOT (NOT tags && tags AND tags <@ tags)) = true)::bool IS TRUE AND id IN (SELECT id FROM teams WHERE id IS NOT NULL)

title = '{}' AND id IN (SELECT id FROM teams WHERE id IS NOT NULL)
-- passes as it is

tags = '{}'
-- passes as it is
