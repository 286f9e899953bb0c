-- $1: {}
n = ANY($1) AND id IN (SELECT id FROM teams WHERE id IS NOT NULL)
false AND id IN (SELECT id FROM teams WHERE id IS NOT NULL)

-- $1: {}
tags && $1 AND id IN (SELECT id FROM teams WHERE id IS NOT NULL)
false AND id IN (SELECT id FROM teams WHERE id IS NOT NULL)

-- $1: {}
tags @> $1 AND id IN (SELECT id FROM teams WHERE id IS NOT NULL)
(tags IS NOT NULL OR tags @> tags) AND id IN (SELECT id FROM teams WHERE id IS NOT NULL)

-- $1: {}
n <> ALL($1) AND id IN (SELECT id FROM teams WHERE id IS NOT NULL)
true AND id IN (SELECT id FROM teams WHERE id IS NOT NULL)

-- $1: {}
NOT tags && $1 AND id IN (SELECT id FROM teams WHERE id IS NOT NULL)
((NOT tags IS NULL) = true)::bool IS TRUE AND id IN (SELECT id FROM teams WHERE id IS NOT NULL)

-- $1: {}
NOT $1 <@ tags AND id IN (SELECT id FROM teams WHERE id IS NOT NULL)
((NOT (true OR tags @> tags)) = true)::bool IS TRUE AND id IN (SELECT id FROM teams WHERE id IS NOT NULL)

-- $1: {}
tags <@ $1 AND id IN (SELECT id FROM teams WHERE id IS NOT NULL)
((NOT tags && tags AND tags <@ tags) = true)::bool IS TRUE AND id IN (SELECT id FROM teams WHERE id IS NOT NULL)

-- $1: {}
n = ANY($1)
-- passes as it is

-- $1: {}
tags <@ $1 AND id IN (SELECT id FROM teams WHERE id IS NOT NULL)
((NOT tags && tags AND tags <@ tags) = true)::bool IS TRUE AND id IN (SELECT id FROM teams WHERE id IS NOT NULL)

-- $1: {}
title = $1 AND id IN (SELECT id FROM teams WHERE id IS NOT NULL)
-- passes as it is

n = ANY('{}') OR id IN (SELECT id FROM teams WHERE id IS NOT NULL)
false OR id IN (SELECT id FROM teams WHERE id IS NOT NULL)
