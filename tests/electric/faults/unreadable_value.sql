id IN (SELECT id FROM teams WHERE day > '2020-01-01')
-- unreadable_value: reads day in a subquery, and Electric loses track of a row with a value that it cannot read; add CHECK (day BETWEEN '0001-01-02' AND '9999-12-30') to its table

id IN (SELECT id FROM teams WHERE 1 = ANY(nums))
-- unreadable_value: reads nums in a subquery, and Electric loses track of a row with a value that it cannot read; add CHECK (array_ndims(nums) = 1 AND array_lower(nums, 1) = 1) to its table

id IN (SELECT id FROM teams WHERE mood = 'good')
-- unreadable_value: reads mood in a subquery, and Electric loses track of a row with a value that it cannot read; write an enum as column::text, and use no domain, JSON or other unusual type there

id IN (SELECT id FROM teams WHERE account IS NOT NULL)
-- unreadable_value: reads account in a subquery, and Electric loses track of a row with a value that it cannot read; add CHECK (account BETWEEN -1e15 AND 1e15) to its table

id IN (SELECT id FROM teams WHERE done OR day IS NULL)
-- unreadable_value: reads day in a subquery, and Electric loses track of a row with a value that it cannot read; add CHECK (day BETWEEN '0001-01-02' AND '9999-12-30') to its table

id IN (SELECT id FROM teams WHERE day IS NULL)
-- passes as it is

id IN (SELECT id FROM teams WHERE mood::text = 'good')
-- passes as it is
