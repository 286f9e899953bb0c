-- $1: 2020-01-01T00:00:00Z
sent + interval '7 days' > $1
(sent - '-7 days'::interval) > $1

sent - interval '7 days' > day
-- passes as it is
