day IN (SELECT day FROM teams)
-- unreadable_selection: reads day in a subquery, and Electric loses track of a row with a value that it cannot read; add CHECK (day BETWEEN '0001-01-02' AND '9999-12-30') to its table
