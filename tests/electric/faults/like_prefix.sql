title NOT LIKE '[private]%'
NOT (title LIKE '[private]%' OR ('\n\n' NOT LIKE '%' AND NOT title::text || '\n\n' LIKE '%' AND title >= '[private]' AND title < '[private^'))

-- $1: a
title LIKE $1 || '%'
title LIKE $1 || '%' OR ('\n\n' NOT LIKE '%' AND NOT title::text || '\n\n' LIKE '%' AND title >= $1::text AND title < ($1::text || '􏿿'))

title LIKE 'a\_b%'
(title LIKE E'a\\_b%' AND title::text || '\n\n' LIKE '%') OR ('\n\n' NOT LIKE '%' AND NOT title::text || '\n\n' LIKE '%' AND title >= 'a_b' AND title < 'a_c')

title LIKE 'a'
(title LIKE 'a' AND title::text || '\n\n' LIKE '%') OR ('\n\n' NOT LIKE '%' AND NOT title::text || '\n\n' LIKE '%' AND title = 'a')

-- $1: a_b
title LIKE $1 || '/%'
title LIKE $1 || '/%' OR ('\n\n' NOT LIKE '%' AND NOT title::text || '\n\n' LIKE '%' AND title >= ($1::text || '/') AND title < ($1::text || '0'))

-- $1: a__b
title LIKE $1 || '/%'
(title LIKE $1 || '/%' AND title::text || '\n\n' LIKE '%') OR ('\n\n' NOT LIKE '%' AND NOT title::text || '\n\n' LIKE '%' AND title >= ($1::text || '/') AND title < ($1::text || '0'))

title LIKE 'a\%'
(title LIKE E'a\\%' AND title::text || '\n\n' LIKE '%') OR ('\n\n' NOT LIKE '%' AND NOT title::text || '\n\n' LIKE '%' AND title = 'a%')

title LIKE '%'
title LIKE '%' OR ('\n\n' NOT LIKE '%' AND NOT title::text || '\n\n' LIKE '%' AND title >= '' AND title < '􏿿')

title LIKE '%a%'
-- passes as it is
