title = ANY(tags)
-- text_in_array: looks in an array for text that may hold a \, which Electric reads as two; look for a parameter, or use integers or UUIDs

'a\b' = ANY(tags)
-- text_in_array: looks in an array for text that may hold a \, which Electric reads as two; look for a parameter, or use integers or UUIDs

'a' = ANY(tags) AND $1::text = ANY(tags) AND n = ANY(nums)
-- passes as it is
