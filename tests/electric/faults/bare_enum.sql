mood = 'good'
mood::text = 'good'

mood IS NOT NULL
mood::text IS NOT NULL

-- $1: {good}
mood = ANY($1)
mood::text = ANY($1)

mood IN ('good'::feeling, 'bad'::app.feeling)
mood::text IN ('good'::text, 'bad'::text)

mood <> ALL('{good}'::feeling[])
mood::text <> ALL('{good}'::text[])

COALESCE(mood, 'good') = 'good'
COALESCE(mood::text, 'good') = 'good'

id IN (SELECT id FROM teams WHERE mood = 'good')
id IN (SELECT id FROM teams WHERE mood::text = 'good' AND id IS NOT NULL)

mood::text = 'good'
-- passes as it is

mood > 'good'
-- passes as it is
