sent > '2020-01-01 12:00 AM'
-- odd_time: has a time that Electric misreads; use 24 hours, and six decimals at most

sent > '2020-01-01 00:00:00.0000001'
-- odd_time: has a time that Electric misreads; use 24 hours, and six decimals at most

sent = ANY('{2020-01-01 1:00 PM}')
-- odd_time: has a time that Electric misreads; use 24 hours, and six decimals at most

title = '1 PM'
-- passes as it is

-- $1: 2020-01-01 12:00:00 AM
sent > $1
-- denied: Electric would misread the time in $1; use 24 hours, and six decimals at most

-- $1: 2020-01-01T00:00:00.0000001Z
sent > $1
-- denied: Electric would misread the time in $1; use 24 hours, and six decimals at most

-- $1: 2020-01-01T00:00:00.000001Z
sent > $1
-- passes as it is
