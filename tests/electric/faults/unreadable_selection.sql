day IS NOT NULL AND day NOT IN (SELECT day FROM teams WHERE id = 1)
-- unreadable_selection: reads day under NOT IN, and Electric overlooks a row with a value that it cannot read; add CHECK (day BETWEEN '0001-01-02' AND '9999-12-30') to its table

day IN (SELECT day FROM teams)
-- passes as it is
