// Auth.js and Better Auth, with the settings that the manual prints, as if behind a proxy that ends TLS.
import { createServer } from 'node:http'
import { Auth } from '@auth/core'
import Credentials from '@auth/core/providers/credentials'
import { betterAuth } from 'better-auth'
import { memoryAdapter } from 'better-auth/adapters/memory'
import { anonymous, organization, twoFactor } from 'better-auth/plugins'
import { emit, options, serve } from './peer.mjs'

const origin = 'https://app.example.com'
const secret = 'a secret of the app, which is long enough 0123456789'
const [forAuthJs, forBetterAuth] = options.printed.map((text) => new Function(`return {${text}}`)())

let isDown = false
function read(rows) {
  if (isDown) throw new Error('the database is down')
  return rows
}

function authJs(settings) {
  const common = { secret, trustHost: true, basePath: '/api/auth', providers: [], logger: { error() {} } }
  return (request) => Auth(request, { ...common, ...settings })
}

const expires = { current: new Date('2099-01-01'), expired: new Date(0) }
const unused = 'createUser getUser getUserByEmail getUserByAccount updateUser linkAccount createSession updateSession deleteSession'
const adapter = {
  ...Object.fromEntries(unused.split(' ').map((name) => [name, () => {}])),
  getSessionAndUser: (token) => read(expires)[token] && { user: { id: 'ann' }, session: { expires: expires[token] } },
}

// Its provider takes each refresh token once.
const spent = new Set()
function jwt({ token, user }) {
  if (user) return { ...token, refreshToken: crypto.randomUUID() }
  if (!token.refreshToken) return token
  if (spent.has(token.refreshToken)) return null
  spent.add(token.refreshToken)
  return { ...token, refreshToken: undefined }
}

let sessions = []
const tables = { user: [], account: [], verification: [], twoFactor: [], organization: [], member: [], invitation: [] }
Object.defineProperty(tables, 'session', { enumerable: true, get: () => read(sessions), set: (rows) => (sessions = rows) })
function better({ rateLimit }) {
  return betterAuth({
    secret,
    baseURL: origin,
    database: memoryAdapter(tables),
    emailAndPassword: { enabled: true, password: { hash: async (text) => text, verify: async () => true } },
    session: { cookieCache: { enabled: true } },
    plugins: [anonymous(), twoFactor(), organization()],
    rateLimit: { enabled: true, ...rateLimit }, // as in production
    logger: { disabled: true },
    telemetry: { enabled: false },
  }).handler
}

const apps = {
  'authjs-database': authJs({ ...forAuthJs, adapter }),
  'authjs-plain': authJs({ adapter }),
  'authjs-jwt': authJs({
    providers: [Credentials({ authorize: () => ({ id: 'ann' }) })],
    callbacks: { ...forAuthJs.callbacks, jwt },
  }),
  'better-auth': better(forBetterAuth),
  'better-auth-plain': better({}),
}

// The first part of the path chooses the app.
createServer(async (incoming, outgoing) => {
  const [, name, path] = incoming.url.match(/^\/([^/]*)(.*)/)
  const { method, headers } = incoming
  const body = method === 'POST' ? Buffer.concat(await incoming.toArray()) : undefined
  const response = await apps[name](new Request(origin + path, { method, headers, body }))
  outgoing.writeHead(response.status, [...response.headers].flat()).end(await response.text())
}).listen(options.port, '127.0.0.1', () => emit({ ready: true }))

await serve(({ down = false, change, row }) => {
  isDown = down
  if (change) Object.assign(tables[change].at(-1), row, row.expiresAt && { expiresAt: new Date(row.expiresAt) })
  emit({ done: true })
})
