padded <> 'a'
-- char_padding: compares padded, whose padding Electric counts; make it text or varchar

padded >= 'a'
-- char_padding: compares padded, whose padding Electric counts; make it text or varchar

padded = title
-- char_padding: compares padded, whose padding Electric counts; make it text or varchar

padded = 'a'
-- passes as it is
