title || n = 'a1'
-- joined_non_text: joins a value that is not text or varchar; cast it to text, or store it so

concat(title, done) = 'at'
-- joined_non_text: joins a value that is not text or varchar; cast it to text, or store it so

concat(tags) = 'a'
-- joined_non_text: joins a value that is not text or varchar; cast it to text, or store it so

title || 'a' = 'a'
-- passes as it is
