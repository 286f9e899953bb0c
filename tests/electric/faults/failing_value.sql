id IN (SELECT id FROM teams WHERE title::int = 7)
-- failing_value: casts text, divides or moves a date in a subquery, and Electric loses track of a row on which that fails; keep the result in a column

id IN (SELECT id FROM teams WHERE 100 / n > 1)
-- failing_value: casts text, divides or moves a date in a subquery, and Electric loses track of a row on which that fails; keep the result in a column

id IN (SELECT id FROM teams WHERE day + 7 > $1)
-- failing_value: casts text, divides or moves a date in a subquery, and Electric loses track of a row on which that fails; keep the result in a column

id IN (SELECT id FROM teams WHERE sent + interval '1 day' > $1)
-- failing_value: casts text, divides or moves a date in a subquery, and Electric loses track of a row on which that fails; keep the result in a column

id IN (SELECT id FROM teams WHERE n / 10 > 1)
-- passes as it is

100 / n > 1
-- passes as it is
