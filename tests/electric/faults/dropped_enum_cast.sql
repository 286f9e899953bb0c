-- $1: {good}
mood::text = ANY($1) AND id IN (SELECT id FROM teams WHERE id IS NOT NULL)
mood::text || '' = ANY($1) AND id IN (SELECT id FROM teams WHERE id IS NOT NULL)

mood::text = title AND id IN (SELECT id FROM teams WHERE id IS NOT NULL)
(mood::text || '') = title AND id IN (SELECT id FROM teams WHERE id IS NOT NULL)

mood::text = 'good' AND id IN (SELECT id FROM teams WHERE id IS NOT NULL)
-- passes as it is

-- $1: {good}
mood::text = ANY($1)
-- passes as it is
