doc IS NOT NULL
-- unreadable_type: reads doc, of a type that Electric cannot read, so it misses changes; keep what the filter needs in a column of a plain type

done OR domain IS NULL
-- unreadable_type: reads domain, of a type that Electric cannot read, so it misses changes; keep what the filter needs in a column of a plain type

doc IS NULL AND id IN (SELECT id FROM teams)
-- unreadable_type: reads doc, of a type that Electric cannot read, so it misses changes; keep what the filter needs in a column of a plain type

id IN (SELECT id FROM teams WHERE doc IS NOT NULL)
-- unreadable_type: reads doc, of a type that Electric cannot read, so it misses changes; keep what the filter needs in a column of a plain type

doc IS NULL AND done
-- passes as it is

mood IS NOT NULL AND span IS NOT NULL AND ratios IS NOT NULL
-- passes as it is
