title LIKE '%word%'
-- like_not_prefix: has a LIKE pattern that is not a prefix, so Electric misses text with a line break; match a prefix, as in LIKE $1 || '%', and write \_ for an underscore, or keep the outcome in a boolean column

title LIKE $1
-- like_not_prefix: has a LIKE pattern that is not a prefix, so Electric misses text with a line break; match a prefix, as in LIKE $1 || '%', and write \_ for an underscore, or keep the outcome in a boolean column

title LIKE 'org_%'
-- like_not_prefix: has a LIKE pattern that is not a prefix, so Electric misses text with a line break; match a prefix, as in LIKE $1 || '%', and write \_ for an underscore, or keep the outcome in a boolean column

id IN (SELECT id FROM teams WHERE title LIKE '%admin')
-- like_not_prefix: has a LIKE pattern that is not a prefix, so Electric misses text with a line break; match a prefix, as in LIKE $1 || '%', and write \_ for an underscore, or keep the outcome in a boolean column

title LIKE $1 || '/%' AND title NOT LIKE 'org\_%' AND title LIKE 'a'
-- passes as it is

id IN (SELECT id FROM teams WHERE title LIKE $1 || '%')
-- passes as it is
