// An Express app with real session middleware: `cookie-session`, or a rolling `express-session`.
import cookieSession from 'cookie-session'
import express from 'express'
import session from 'express-session'
import { emit, options, serve } from './peer.mjs'

const { port, library, maxAge, name = 'sid' } = options
const app = express()
app.get('/', (_, response) => response.send('<!doctype html>'))
app.use('/client', express.static(`${import.meta.dirname}/node_modules/@electric-sql/client/dist`))
app.use(
  library === 'cookie-session'
    ? cookieSession({ name, keys: ['a key'], maxAge })
    : session({ secret: 'a key', rolling: true, resave: false, saveUninitialized: false, cookie: { maxAge } }),
)
app.get('/login', (request, response) => {
  request.session.user = request.query.user
  response.json({})
})
app.get('/logout', (request, response) => {
  request.session = null
  response.json({})
})
app.get('/session', (request, response) => {
  // cookie-session sets its cookies again only if the session has changed.
  if (request.session.user && library === 'cookie-session') request.session.seen = performance.now()
  response.cookie('tracker', 'not ours to pass on')
  response.json({ sub: request.session.user })
})
app.listen(port, '127.0.0.1', () => emit({ ready: true }))

await serve(() => {})
