account = $1
-- inexact_number: compares account as a float, as Electric does all fractions, so numbers of over 15 digits can match their neighbours; use bigint, text, or a precision of 15 at most, as in numeric(15, 2)

account >= $1
-- inexact_number: compares account as a float, as Electric does all fractions, so numbers of over 15 digits can match their neighbours; use bigint, text, or a precision of 15 at most, as in numeric(15, 2)

ratio < big
-- inexact_number: compares ratio as a float, as Electric does all fractions, so numbers of over 15 digits can match their neighbours; use bigint, text, or a precision of 15 at most, as in numeric(15, 2)

NOT account > $1
-- inexact_number: compares account as a float, as Electric does all fractions, so numbers of over 15 digits can match their neighbours; use bigint, text, or a precision of 15 at most, as in numeric(15, 2)

account > big
-- inexact_number: compares account as a float, as Electric does all fractions, so numbers of over 15 digits can match their neighbours; use bigint, text, or a precision of 15 at most, as in numeric(15, 2)

account NOT BETWEEN 1 AND 2 IS FALSE
-- inexact_number: compares account as a float, as Electric does all fractions, so numbers of over 15 digits can match their neighbours; use bigint, text, or a precision of 15 at most, as in numeric(15, 2)

price = 1.00000000000000000001
-- inexact_number: compares price as a float, as Electric does all fractions, so numbers of over 15 digits can match their neighbours; use bigint, text, or a precision of 15 at most, as in numeric(15, 2)

price = '1.00000000000000000001'
-- inexact_number: compares price as a float, as Electric does all fractions, so numbers of over 15 digits can match their neighbours; use bigint, text, or a precision of 15 at most, as in numeric(15, 2)

price = $1::numeric
-- inexact_number: compares price as a float, as Electric does all fractions, so numbers of over 15 digits can match their neighbours; use bigint, text, or a precision of 15 at most, as in numeric(15, 2)

COALESCE(account, 0) > 1
-- passes as it is

COALESCE(price, big) = 1
-- inexact_number: compares price as a float, as Electric does all fractions, so numbers of over 15 digits can match their neighbours; use bigint, text, or a precision of 15 at most, as in numeric(15, 2)

account > $1
-- passes as it is

account IS DISTINCT FROM $1
-- passes as it is

price = $1
-- passes as it is

account >= 0
-- passes as it is

account > 1.00000000000000000001
-- inexact_number: compares account as a float, as Electric does all fractions, so numbers of over 15 digits can match their neighbours; use bigint, text, or a precision of 15 at most, as in numeric(15, 2)

-- $1: 1.00000000000000000001
price > $1
-- denied: Electric would round $1; give it 15 digits at most

-- $1: {1,1234567890123456}
price = ANY($1)
-- denied: Electric would round $1; give it 15 digits at most

-- $1: 1.50000000000000000000
price > $1
-- passes as it is

-- $1: 1.00000000000000000001
ratio > $1
-- passes as it is
