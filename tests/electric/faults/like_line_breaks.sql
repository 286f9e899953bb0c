title NOT LIKE '%a%'
title NOT LIKE '%a%' AND title::text || '.' LIKE '%'

title LIKE '%a'
title LIKE '%a' AND title::text || '.' LIKE '%'

title NOT ILIKE 'a%'
title NOT ILIKE 'a%' AND title::text || '.' LIKE '%'

title NOT LIKE 'a_%'
title NOT LIKE 'a_%' AND title::text || '.' LIKE '%'

NOT title LIKE '%a'
NOT (title LIKE '%a' OR NOT title::text || '.' LIKE '%')

(title LIKE '%a%') IS NOT TRUE
((title LIKE '%a%' OR NOT title::text || '.' LIKE '%') = true)::bool IS NOT TRUE

(title LIKE '%a%') IS FALSE
((title LIKE '%a%' OR NOT title::text || '.' LIKE '%') = true)::bool IS FALSE

NOT id IN (SELECT id FROM teams WHERE title LIKE '%a%')
NOT id IN (SELECT id FROM teams WHERE title LIKE '%a%' OR NOT title::text || '.' LIKE '%')

title LIKE '%a%'
-- passes as it is
