// Takes the exit status of the run, the JSON reports of vitest and the JUnit report of pytest.
// Prints "N passed, N failed", and exits 1 on a failure.
import { readFileSync } from "node:fs";

function vitestTotals(report) {
  const { numPassedTests: passed, numFailedTests, testResults } = JSON.parse(report);
  // A file that cannot be loaded, or whose hook throws, fails without any failed test.
  const brokenFiles = testResults.filter(
    ({ status, assertionResults }) => status === "failed" && assertionResults.every((test) => test.status !== "failed"),
  );
  return { passed, failed: numFailedTests + brokenFiles.length };
}

/** pytest writes one suite. Its `errors` are files that cannot be loaded and fixtures that throw. */
function pytestTotals(report) {
  const [suite] = report.match(/<testsuite [^>]*>/);
  const count = (name) => Number(suite.match(` ${name}="(\\d+)"`)[1]);
  const failed = count("failures") + count("errors");
  return { passed: count("tests") - count("skipped") - failed, failed };
}

/** A runner that crashed, or that ran no test, counts as one failure. */
function totalsOf(path) {
  try {
    const { passed, failed } = (path.endsWith(".xml") ? pytestTotals : vitestTotals)(readFileSync(path, "utf8"));
    if (passed + failed > 0) return { passed, failed };
    throw new Error("it ran no test");
  } catch (error) {
    console.error(`A test runner gave no result: ${error.message}`);
    return { passed: 0, failed: 1 };
  }
}

const [status, ...reports] = process.argv.slice(2);
const totals = reports.map(totalsOf);
const sum = (outcome) => totals.reduce((count, each) => count + each[outcome], 0);
// A run that failed outside any test, as on an unhandled rejection or in the linter, must not read as a clean one.
const failed = Math.max(sum("failed"), status === "0" ? 0 : 1);
console.log(`${sum("passed")} passed, ${failed} failed`);
process.exitCode = failed > 0 ? 1 : 0;
