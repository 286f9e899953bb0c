n NOT IN (SELECT id FROM teams)
-- not_in_null: has NOT IN a subquery, and Electric takes a null to differ from all; add AND n IS NOT NULL

id NOT IN (SELECT n FROM teams)
-- not_in_null: has NOT IN a subquery, and Electric takes a null to differ from all; add AND n IS NOT NULL

n IS NOT NULL OR n NOT IN (SELECT id FROM teams)
-- not_in_null: has NOT IN a subquery, and Electric takes a null to differ from all; add AND n IS NOT NULL

n IS NOT NULL AND n NOT IN (SELECT n FROM teams WHERE n IS NOT NULL)
-- passes as it is
