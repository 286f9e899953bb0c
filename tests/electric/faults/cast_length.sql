title::varchar(1) <> 'a'
-- cast_length: casts to a length or a precision, which Electric ignores; leave that out
