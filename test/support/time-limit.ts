/**
 * Ends a test file that runs too long. `--test-timeout` covers tests and hooks, but not what a file awaits
 * at its top level, nor a process that a failed file leaves open.
 */
const FILE_LIMIT_MINUTES = 20;

// The runner itself loads this too.
if (process.env.NODE_TEST_CONTEXT) {
  setTimeout(() => {
    console.error(`${process.argv[1]} has not ended after ${FILE_LIMIT_MINUTES} minutes`);
    process.exit(1);
  }, FILE_LIMIT_MINUTES * 60_000).unref();
}
