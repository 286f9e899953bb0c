// Electric's Yjs provider. It reports its document's text, and encodes updates for the test to store.
import { ElectricProvider, parseToDecoder } from '@electric-sql/y-electric'
import * as encoding from 'lib0/encoding'
import * as Y from 'yjs'
import { emit, options, serve } from './peer.mjs'

const doc = new Y.Doc()
const provider = new ElectricProvider({
  doc,
  documentUpdates: {
    shape: {
      url: options.url,
      params: { where: `room = '${options.room}'` },
      headers: { Authorization: `Bearer ${options.token}` },
      parser: parseToDecoder,
    },
    sendUrl: options.sendUrl,
    getUpdateFromRow: (row) => row.op,
  },
})
provider.once('synced', () => emit({ synced: true }))
doc.getText().observe(() => emit({ text: doc.getText().toString() }))

await serve(({ encode, type }) => {
  if (type) return doc.getText().insert(0, type)
  const other = new Y.Doc()
  other.getText().insert(0, encode)
  const encoder = encoding.createEncoder()
  encoding.writeVarUint8Array(encoder, Y.encodeStateAsUpdate(other))
  emit({ update: Buffer.from(encoding.toUint8Array(encoder)).toString('hex') })
})
