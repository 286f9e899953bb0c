real_number = 0.1
-- rounded_real: compares real_number as real, which Electric rounds; use double precision

real_number = $1
-- rounded_real: compares real_number as real, which Electric rounds; use double precision

real_number > 0.5
-- passes as it is

COALESCE(real_number, 0) > '16777217'
-- rounded_real: compares real_number as real, which Electric rounds; use double precision
