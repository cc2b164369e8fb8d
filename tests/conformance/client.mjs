// Runs the suite in the folder given against the base URL given, and prints every test's result.
import { createRequire } from 'node:module'
import { pathToFileURL } from 'node:url'

const [folder, base] = process.argv.slice(2)
const load = name => import(pathToFileURL(`${folder}/${name}`))
const { runTests, getResults } = await load('client/runner.mjs')
const { default: groups } = await load('tests/index.mjs')

await runTests(groups, createRequire(`${folder}/`)('node-fetch'), false, base)
const results = getResults()
console.log(JSON.stringify(groups.flatMap(group => group.tests.filter(test => test.id in results).map(test => ({
  id: test.id,
  group: group.id,
  kind: test.kind ?? 'required',
  needs: test.depends_on ?? [],
  result: results[test.id],
})))))
