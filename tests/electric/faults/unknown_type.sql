span = '1 day'
-- unknown_type: compares span as interval, which Electric does not do as PostgreSQL does; compare a column of a plainer type

doc = '{}'
-- unknown_type: compares doc as jsonb, which Electric does not do as PostgreSQL does; compare a column of a plainer type
