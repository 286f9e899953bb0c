id NOT IN (SELECT id FROM teams WHERE day > '2020-01-01')
-- unreadable_value: reads day under NOT IN, and Electric overlooks a row with a value that it cannot read; add CHECK (day BETWEEN '0001-01-02' AND '9999-12-30') to its table

id NOT IN (SELECT id FROM teams WHERE 1 = ANY(nums))
-- unreadable_value: reads nums under NOT IN, and Electric overlooks a row with a value that it cannot read; add CHECK (array_ndims(nums) = 1 AND array_lower(nums, 1) = 1) to its table

id NOT IN (SELECT id FROM teams WHERE account IS NOT NULL)
-- unreadable_value: reads account under NOT IN, and Electric overlooks a row with a value that it cannot read; add CHECK (account BETWEEN -1e15 AND 1e15) to its table

id NOT IN (SELECT id FROM teams WHERE done OR day IS NULL)
-- unreadable_value: reads day under NOT IN, and Electric overlooks a row with a value that it cannot read; add CHECK (day BETWEEN '0001-01-02' AND '9999-12-30') to its table

id NOT IN (SELECT id FROM teams WHERE day IS NULL AND mood = 'good')
-- passes as it is

id IN (SELECT id FROM teams WHERE day > '2020-01-01' AND account > 1 AND tags && $1)
-- passes as it is
