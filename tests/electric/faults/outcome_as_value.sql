(title LIKE 'a%') = done
-- outcome_as_value: uses the outcome of LIKE, ANY, ALL or a subquery as a value; put these only under AND, OR and NOT

COALESCE(1 = ANY(nums), false)
-- outcome_as_value: uses the outcome of LIKE, ANY, ALL or a subquery as a value; put these only under AND, OR and NOT

(id IN (SELECT id FROM teams)) = done
-- outcome_as_value: uses the outcome of LIKE, ANY, ALL or a subquery as a value; put these only under AND, OR and NOT

(n = 1) = done
-- passes as it is
