// Many syncs by any of the real clients. tests/support/syncs.py starts them, and asks what they hold.
import { Shape, ShapeStream } from '@electric-sql/client'
import { PGlite } from '@electric-sql/pglite'
import { electricSync } from '@electric-sql/pglite-sync'
import { createCollection, createLiveQueryCollection, eq } from '@tanstack/db'
import { electricCollectionOptions } from '@tanstack/electric-db-collection'
import { emit, serve } from './peer.mjs'

const asText = (value) =>
  value === null ? null : typeof value === 'object' ? JSON.stringify(value) : String(value)

// TanStack DB adds properties of its own, such as $synced.
const textRow = (row) =>
  Object.fromEntries(
    Object.entries(row)
      .filter(([name]) => !name.startsWith('$'))
      .map(([name, value]) => [name, asText(value)]),
  )

function streamOptions(sync, beforeResponse) {
  // The client remembers expired handles by URL, so each sync has a URL of its own until it is sent.
  const ownUrl = new URL(sync.url)
  ownUrl.searchParams.set('sync', sync.id)
  return {
    url: ownUrl.href,
    headers: sync.token ? { Authorization: () => `Bearer ${sync.token}` } : {},
    backoffOptions: { initialDelay: 50, maxDelay: 300, multiplier: 1.3 },
    signal: sync.aborter.signal,
    fetchClient: async (input, init) => {
      const url = new URL(input)
      url.searchParams.delete('sync')
      const isSubset = init?.method === 'POST' || url.search.includes('subset__')
      const response = await fetch(url, init)
      if (isSubset) {
        if (response.ok) sync.held?.resolve()
      } else if (sync.held && response.status === 409) {
        await sync.held.promise
        init.signal?.throwIfAborted()
      }
      sync.statuses.push(response.status)
      if (!url.searchParams.has('live_sse')) sync.received += await response.clone().text()
      await beforeResponse?.(response)
      return response
    },
    onError: async (error) => {
      sync.error = [error.status ?? error.message, error.json?.error ?? null]
      await new Promise((resolve) => (sync.retry = resolve))
      sync.error = null
      return {}
    },
    ...sync.options,
  }
}

function shape(sync, options) {
  const held = new Shape(new ShapeStream({ ...streamOptions(sync), ...options }))
  sync.rows = () => held.currentRows
  sync.load = (column, value) =>
    held.requestSnapshot(column ? { where: `${column} = $1`, params: { 1: value } } : { where: 'true' })
}

function tanstack(sync, syncMode) {
  const getKey = (row) => sync.key.map((name) => asText(row[name])).join('/')
  const collection = createCollection(
    electricCollectionOptions({ syncMode, getKey, startSync: true, shapeOptions: streamOptions(sync) }),
  )
  sync.rows = () => collection.toArray
  sync.load = (column, value) => {
    const query = createLiveQueryCollection((q) =>
      column ? q.from({ t: collection }).where(({ t }) => eq(t[column], value)) : q.from({ t: collection }),
    )
    query.subscribeChanges(() => {})
    sync.queries.push(query)
    return query.preload()
  }
}

let database

// The table has text columns, which are added as Electric names them.
async function pglite(sync) {
  database ??= await PGlite.create({ extensions: { electric: electricSync() } })
  const table = `sync_${sync.id}`
  const add = (name) => `alter table ${table} add if not exists "${name}" text;`
  await database.exec(`create table if not exists ${table} (); ${sync.key.map(add).join('')}`)
  const addColumns = async (response) => {
    const names = Object.keys(JSON.parse(response.headers.get('electric-schema') ?? '{}'))
    if (names.length) await database.exec(names.map(add).join(''))
  }
  const subscription = await database.electric.syncShapeToTable({
    shape: streamOptions(sync, addColumns),
    table,
    primaryKey: sync.key,
    shapeKey: table,
    mapColumns: (message) => textRow(message.value),
    onError: () => {},
  })
  sync.aborter.signal.addEventListener('abort', subscription.unsubscribe)
  sync.rows = async () => (await database.query(`select * from ${table}`)).rows
}

const clients = {
  shape,
  'shape-on-demand': (sync) => shape(sync, { log: 'changes_only' }),
  tanstack: (sync) => tanstack(sync, 'eager'),
  'tanstack-on-demand': (sync) => tanstack(sync, 'on-demand'),
  pglite,
}
const syncs = new Map()

const commands = {
  async start(_, given) {
    const sync = { ...given, aborter: new AbortController(), statuses: [], queries: [], error: null }
    sync.received = ''
    syncs.set(sync.id, sync)
    await clients[sync.client](sync)
  },
  stop: (sync) => sync.aborter.abort(),
  load: (sync, { column, value }) => void sync.load(column, value).catch(() => {}),
  hold: (sync) => void (sync.held = Promise.withResolvers()),
  token: (sync, { token }) => void (sync.token = token),
  retry: (sync) => void sync.retry(),
  state: async (sync) => ({
    rows: (await sync.rows()).map(textRow),
    queries: sync.queries.map((query) => query.toArray.map(textRow)),
    error: sync.error,
    statuses: sync.statuses,
    received: sync.received,
  }),
}

// Clients leave promises rejected when their sync fails. The test sees that in `error`.
process.on('unhandledRejection', (error) => console.error(error))

await serve(async ({ command, ...given }) => {
  emit({ done: (await commands[command](syncs.get(given.id), given)) ?? null })
})
