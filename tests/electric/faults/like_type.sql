padded LIKE 'a%'
-- like_type: uses LIKE on padded; make that plain text or varchar

caseless LIKE 'a%'
-- like_type: uses LIKE on caseless; make that plain text or varchar
