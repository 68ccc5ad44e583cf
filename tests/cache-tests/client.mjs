// Runs http-cache-tests through a cache. Prints a line for each case: its id, its kind, and either
// "pass" or the reason. A case whose prerequisite failed counts as failed, as on the suite's own site.
// Usage: node client.mjs PACKAGE_DIRECTORY BASE_URL
import { createRequire } from 'node:module'

const [root, base] = process.argv.slice(2)
const fetch = createRequire(`${root}/`)('node-fetch')
const { runTests, getResults } = await import(`${root}/client/runner.mjs`)
const { default: suites } = await import(`${root}/tests/index.mjs`)

await runTests(suites, fetch, false, base)
const results = getResults()
const cases = new Map(suites.flatMap(suite => suite.tests).map(test => [test.id, test]))

function verdict (id) {
  const unmet = (cases.get(id).depends_on ?? []).find(needed => verdict(needed) !== 'pass')
  if (unmet) return `depends on ${unmet}`
  return results[id] === true ? 'pass' : String(results[id]).replace(/\s+/g, ' ')
}

for (const id of Object.keys(results)) {
  console.log([id, cases.get(id).kind ?? 'required', verdict(id)].join('\t'))
}
