title NOT LIKE '_'
-- like_pattern: has a pattern that is misread: Electric's _ in a LIKE pattern stands for a byte, not a character; match a prefix, as in LIKE $1 || '%', and write \_ for an underscore

title NOT LIKE '%a\%'
-- like_pattern: has a pattern that is misread: Electric does not take \ as an escape in a LIKE pattern; match a prefix, as in LIKE $1 || '%', and write \_ for an underscore

title LIKE c_text
-- like_pattern: has a LIKE pattern that is not plain text; use literals and parameters

title LIKE 'a__'
-- like_pattern: has a pattern that is misread: Electric's _ in a LIKE pattern stands for a byte, not a character; match a prefix, as in LIKE $1 || '%', and write \_ for an underscore

title LIKE COALESCE($1, 'a')
-- like_pattern: has a LIKE pattern that is not plain text; use literals and parameters

title LIKE 'a_'
-- like_not_prefix: has a LIKE pattern that is not a prefix, so Electric misses text with a line break; match a prefix, as in LIKE $1 || '%', and write \_ for an underscore, or keep the outcome in a boolean column
