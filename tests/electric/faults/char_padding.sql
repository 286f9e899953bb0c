padded >= 'a'
-- char_padding: compares padded, whose padding Electric counts; make it text or varchar

padded = title
-- char_padding: compares padded, whose padding Electric counts; make it text or varchar

COALESCE(padded, 'a') = 'b'
-- char_padding: compares padded, whose padding Electric counts; make it text or varchar

padded = ANY(ARRAY['a', 'bc'])
-- char_padding: compares padded, whose padding Electric counts; make it text or varchar

padded = $1::text
-- char_padding: compares padded, whose padding Electric counts; make it text or varchar

padded = 'a' AND padded <> $1 AND padded IN (SELECT padded FROM teams)
-- passes as it is

padded <> ANY($1)
-- char_padding: compares padded, whose padding Electric counts; make it text or varchar

padded = ALL($1)
-- char_padding: compares padded, whose padding Electric counts; make it text or varchar
