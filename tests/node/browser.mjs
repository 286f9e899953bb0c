// Headless Chromium on the demo's page. The test sends clicks, and scripts to run in the page.
import { chromium } from 'playwright-core'
import { emit, options, serve } from './peer.mjs'

const browser = await chromium.launch({
  executablePath: options.chromium,
  args: ['--disable-quic', '--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1'],
})
const page = await browser.newPage({ viewport: { width: 820, height: 560 } })
page.setDefaultTimeout(15000)
await page.goto(options.url)
process.stdin.on('end', () => browser.close())

await serve(async ({ reload, click, until, run, screenshot }) => {
  if (reload) await page.goto(options.url)
  if (click) await page.click(click)
  if (until) await page.waitForFunction(until)
  if (screenshot) await page.screenshot({ path: screenshot })
  emit({ result: (run && (await page.evaluate(run))) ?? null })
})
