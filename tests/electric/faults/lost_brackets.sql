(done OR n = 1) IS NOT NULL
((done OR n = 1) = true)::bool IS NOT NULL

done = (n = 1 IS TRUE)
done = ((n = 1 IS TRUE) = true)::bool

(done OR n = 1)::bool
((done OR n = 1) = true)::bool

(n = 1) IN (done)
(n = 1)::bool IN (done)

(done IS NULL) BETWEEN (n IS NULL) AND (id IS NULL)
((done IS NULL) = true)::bool BETWEEN ((n IS NULL) = true)::bool AND ((id IS NULL) = true)::bool

(done OR n = 1) = done
-- passes as it is
