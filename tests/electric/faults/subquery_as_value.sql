(id IN (SELECT id FROM teams)) IS TRUE
-- subquery_as_value: uses the outcome of LIKE, ANY, ALL or a subquery as a value; put these only under AND, OR and NOT

done IS TRUE AND id IN (SELECT id FROM teams)
-- passes as it is
