// TanStack DB's Electric collections, on demand. It reports each query's rows and the subsets sent.
import * as db from '@tanstack/db'
import { electricCollectionOptions } from '@tanstack/electric-db-collection'
import { emit, options } from './peer.mjs'

const { and, coalesce, concat, eq, gt, ilike, inArray, isNull, like, lower, not, or } = db
let subsets = 0

// Each query gets collections of its own, so that it has only what its subsets loaded.
const collection = (name) =>
  db.createCollection(
    electricCollectionOptions({
      syncMode: 'on-demand',
      autoIndex: 'eager',
      defaultIndexType: db.BTreeIndex,
      getKey: (row) => row.id,
      shapeOptions: {
        ...options.shapes[name],
        subsetMethod: options.method,
        fetchClient: (url, init) => {
          if (init?.body || String(url).includes('subset__')) subsets += 1
          return fetch(url, init)
        },
        onError: (error) => emit({ error: error.message }),
      },
    }),
  )

const filters = {
  compare: ({ t }) => and(gt(t.id, 1), not(eq(t.title, 'c'))),
  list: ({ t }) => or(inArray(t.id, [1, 3, 20]), isNull(t.note)),
  lower: ({ t }) => like(lower(t.title), 'a%'),
  coalesce: ({ t }) => eq(coalesce(t.note, 'none'), 'none'),
  coalesceBoolean: ({ t }) => eq(coalesce(t.done, false), false),
  coalesceColumns: ({ t }) => ilike(coalesce(t.note, t.title), '%a%'),
  concat: ({ t }) => ilike(concat(t.title, ' ', t.code), '%a b%'),
  concatPattern: ({ t }) => ilike(t.title, concat('%', 'b', '%')),
}

const live = async (build) => {
  const query = db.createLiveQueryCollection((q) => build(q, collection('tasks')))
  await query.preload()
  return query
}
const ids = (query) => query.toArray.map((row) => row.id)
const rows = {}

for (const [name, filter] of Object.entries(filters))
  rows[name] = ids(await live((q, t) => q.from({ t }).where(filter))).sort((a, b) => a - b)

const joined = await live((q, t) =>
  q
    .from({ t })
    .join({ p: collection('projects') }, ({ t, p }) => eq(t.project_id, p.id), 'left')
    .where(({ t }) => gt(t.id, 3))
    .select(({ t, p }) => ({ id: t.id, project: p.title })),
)
const until = async (done) => {
  while (!done()) await new Promise((resolve) => setTimeout(resolve, 20))
}
await until(() => joined.toArray.every((row) => row.project))
rows.join = joined.toArray.map((row) => `${row.id} ${row.project}`).sort()

// Paging past the title C:\ sends it as a value beside the pattern.
const paged = await live((q, t) =>
  q
    .from({ t })
    .where(({ t }) => ilike(t.title, '%c%'))
    .orderBy(({ t }) => t.title, { stringSort: 'lexical' })
    .limit(1),
)
rows.pages = [ids(paged)]
for (const offset of [1, 2]) {
  await paged.utils.setWindow({ offset, limit: 1 })
  await until(() => paged.size === 1)
  rows.pages.push(ids(paged))
}

emit({ subsets })
emit({ rows })
process.exit(0)
