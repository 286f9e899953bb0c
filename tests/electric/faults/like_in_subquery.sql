id IN (SELECT id FROM teams WHERE title LIKE '%admin%')
-- like_in_subquery: has LIKE in a subquery, where Electric loses track of text with a line break; compare with =, or keep the outcome in a boolean column
