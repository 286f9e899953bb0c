title NOT LIKE '_'
-- like_pattern: has a pattern that is misread: Electric's _ in a LIKE pattern stands for a byte, not a character; use %, or compare with =

title NOT LIKE 'a\%'
-- like_pattern: has a pattern that is misread: Electric does not take \ as an escape in a LIKE pattern; use %, or compare with =

title LIKE c_text
-- like_pattern: has a LIKE pattern that is not plain text; use literals and parameters

title LIKE 'a__'
-- like_pattern: has a pattern that is misread: Electric's _ in a LIKE pattern stands for a byte, not a character; use %, or compare with =

title LIKE COALESCE($1, 'a')
-- like_pattern: has a LIKE pattern that is not plain text; use literals and parameters

title LIKE 'a_'
-- passes as it is
